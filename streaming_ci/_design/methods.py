"""The names that choose a method, and the settings that each estimator takes."""

from typing import NamedTuple

# What `contextual=True` brings in the place of the named weights.
LAGGED = "contextual"
WEIGHTS = ("two_point", "constant", "uniform")
INTERVALS = ("auto", "normal", "student", "wilson")


class Method(NamedTuple):
    # The named weights that it takes, the default first. With two-point comes a user's own rate.
    weights: tuple[str | None, ...] = WEIGHTS
    # The weights with which the chosen arm's probability is enough.
    chosen_suffices: tuple[str | None, ...] = ()
    # Whether its estimate of 0/1 rewards is a proportion, as Wilson's interval assumes.
    wilson: bool = True
    # The settings and features that belong to this estimator alone.
    settings: tuple[str, ...] = ()


METHODS = {
    "aipw": Method(
        chosen_suffices=(LAGGED,), settings=("prior_mean", "predictions", "comparisons")
    ),
    "ipw": Method(wilson=False),
    "weighted_average": Method(chosen_suffices=("constant", "uniform")),
    "sample_mean": Method(weights=("uniform",), chosen_suffices=("uniform",)),
    "w_decorrelation": Method((None,), (None,), wilson=False, settings=("ridge",)),
}


def has_guarantee(estimator: str, weights: str | None) -> bool:
    """Whether the interval at the horizon is asymptotically valid under a bandit."""
    return estimator != "sample_mean" and weights != "uniform"
