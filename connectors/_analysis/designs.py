"""An experiment's design, from the user's settings and what the log shows."""

from typing import Any

from streaming_ci._base.errors import InvalidDesign
from streaming_ci._base.limits import MAX_HORIZON
from streaming_ci._design import Design

from .._files import OpenFile
from .log import Log
from .settings import ReadOptions


def design_for(log: Log, settings: dict[str, Any], options: ReadOptions) -> Design:
    first, source = log.first.selection, log.first.source
    if not log.arms:
        raise first.missing("arm in any file", "name its column with --arm-column")
    name = log.experiment or Design.name
    defaults: dict[str, Any] = {"horizon": MAX_HORIZON, "name": name, "arms": log.arms}
    if options.count_column:
        defaults["reward_bounds"] = 0, 1
    if options.no_propensities:
        settings = _without_propensities(settings)
    elif settings.get("contextual") and not options.config:
        defaults |= first.context(log.arms)
    elif "contextual" not in settings and source.usually_contextual:
        defaults |= _method_for_contextual(source, settings)
    if log.chosen_only and not (defaults | settings).get("contextual"):
        defaults |= _method_for_chosen_only(log, settings)
    design = Design(**defaults | settings | _baseline(log, settings))
    for covariate in design.covariates if first.is_table and not options.config else ():
        if first.require(covariate, "--covariates") == first.fields.reward:
            raise InvalidDesign(
                "a covariate is known before the arm is drawn, and the reward is not"
            )
    if log.chosen_only and not design.chosen_suffices:
        raise InvalidDesign(
            f"{log.chosen_only} has only the chosen arm's probability, but estimator "
            f"{design.estimator!r} with {design.weights_name} weights needs every arm's at every "
            "step. Leave out --estimator and --weights to use weighted_average with constant "
            "weights, which needs no more, or log all the probabilities"
        )
    return design


def _baseline(log: Log, settings: dict[str, Any]) -> dict[str, Any]:
    """An arm's number goes before another's name."""
    given = settings.get("baseline")
    named = [arm for arm, name in log.arm_names.items() if name == given]
    return {"baseline": named[0]} if named and given not in log.arms else {}


def _without_propensities(settings: dict[str, Any]) -> dict[str, Any]:
    if "reward_bounds" not in settings:
        raise InvalidDesign("--no-propensities needs the rewards' limits, as --reward-bounds 0,1")
    if any(settings.get(each) for each in ("contextual", "policies", "segments", "weights")):
        raise InvalidDesign(
            "without propensities there are no weights, and nothing holds for a contextual "
            "policy; leave out --contextual, --policies, --segments and --weights"
        )
    return settings | {"estimator": "sample_mean", "contextual": False}


def _method_for_contextual(source: OpenFile, settings: dict[str, Any]) -> dict[str, Any]:
    """Naming a method is a way of saying that the log is not contextual."""
    if settings.keys() & {"estimator", "weights"} or settings.get("interval") == "wilson":
        source.note(
            f"{source.name} may be from a contextual policy, which this method does not allow for.",
            "maybe_contextual",
        )
        return {}
    source.note(
        f"{source.name} is from Vowpal Wabbit, so its probabilities are taken to depend on the "
        "unit. If they do not, --no-contextual gives narrower intervals."
    )
    return {"contextual": True}


def _method_for_chosen_only(log: Log, settings: dict[str, Any]) -> dict[str, Any]:
    if settings.get("estimator", "weighted_average") != "weighted_average":
        return {}
    if settings.get("weights", "constant") == "constant":
        log.note(
            f"{log.chosen_only} has only the chosen arm's probability, so the estimator is "
            "weighted_average with constant weights."
        )
    return {"estimator": "weighted_average", "weights": "constant"}
