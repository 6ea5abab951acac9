"""Signs that a covariate was measured too late, or is not being read."""

from collections.abc import Iterator

from .._accumulator import Accumulator, Adjustment
from .._base.text import quote
from .._intervals import gamma_exponential_excess
from .document import Caution

_MANY_STEPS = 500  # before these, a covariate may well have shown nothing
_LATE = (
    "{} depends on the arm, so it was measured after the arm was drawn, and adjusting for it "
    "biases the estimates. Use only what was known before, or check the exposures' times."
)
_UNUSED = "{} has been missing or constant, so it narrows nothing. {}"
_UNTESTED = (
    "With only the chosen arm's probability, nothing tests that the covariates were known before "
    "the arm was drawn. Make sure that they were."
)


def covariate_warnings(state: Accumulator, false_alarm: float) -> Iterator[Caution]:
    design = state.design
    for subject, advice, sums, place in _covariates(state):
        # Like the pulls against their probabilities, each gap is a martingale with steps up to 1.
        alpha = false_alarm / (2 * len(design.arms) * design.covariate_count)
        for gap, variance in sums.imbalance[:, place].T.tolist():
            if gamma_exponential_excess(abs(gap), variance, alpha, v_opt=100.0) > 0:
                yield Caution("late_covariate", None, _LATE.format(subject))
                break
        if state.step >= _MANY_STEPS and not sums.has_varied(place):
            yield Caution("unused_covariate", None, _UNUSED.format(subject, advice))
    if design.covariate_count and state.monitor.unchecked_pulls.any():
        yield Caution("untested_covariates", None, _UNTESTED)


def _covariates(state: Accumulator) -> Iterator[tuple[str, str, Adjustment, int]]:
    """Every metric has the same sums of a covariate, and only its own of a history."""
    for place, name in enumerate(state.design.covariates):
        assert state.adjustment is not None
        yield f"Covariate {quote(name)}", "Check the name of its field.", state.adjustment, place
    for name in state.design.histories:
        sums = state.of(name).adjustment
        assert sums is not None
        advice = "It needs the actions from before the exposures."
        yield f"The history of metric {quote(name)}", advice, sums, -1
