"""An experiment's design and join, from the user's settings and what the log shows."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from streaming_ci._base.errors import InvalidDesign, InvalidEvent
from streaming_ci._base.limits import MAX_HORIZON
from streaming_ci._base.times import DAWN, DAY
from streaming_ci._decision import caution
from streaming_ci._design import Design
from streaming_ci._events import checker_for
from streaming_ci._join import JoinRules

from .._addressing import Recipient
from .._batches import OpenSource
from .log import Log
from .settings import Request

_ENDLESS = 365_000 * DAY  # the window of units that have none


def recipient_for(log: Log, request: Request) -> Recipient:
    """The experiment as the log's rows are addressed to it."""
    checker = checker_for(design_for(log, request))
    try:
        fill = None if request.fill is None else checker.default(request.fill)
    except InvalidEvent as error:
        raise InvalidDesign(f"--default-reward: {error}") from None
    if request.configured is None:
        joining = dict(request.joining)
        if fill is not None:
            del joining["default_reward"]
        rules, start = JoinRules.checked(checker, **joining, whole_log=True), None
    else:
        rules, start = request.configured.rules, request.configured.start
    needs_time = rules.reward_window is not None or log.is_sorted_by_time(joined=False)
    if request.is_windowless:
        rules = replace(rules, reward_window=_ENDLESS)
    return Recipient(
        checker, rules, DAWN if start is None else start, needs_time=needs_time, fill=fill
    )


def design_for(log: Log, request: Request) -> Design:
    """The experiment's design. One that was given no horizon has the longest, to read the log."""
    if not log.arms:
        raise log.first.header.missing("arm in any file", "name its column with --arm-column")
    baseline = _baseline(log, request.design.get("baseline"))
    if request.configured is not None:
        design = request.configured.design
        return design if baseline is None else replace(design, baseline=baseline)
    design = Design(**{**_from_log(log, request.design), **request.design, "baseline": baseline})
    _check_against_log(log, design)
    return design


def _from_log(log: Log, settings: Mapping[str, Any]) -> dict[str, Any]:
    """The defaults that the log supplies."""
    name = log.experiment or Design.name
    defaults: dict[str, Any] = {"horizon": MAX_HORIZON, "name": name, "arms": log.arms}
    if settings.get("contextual"):
        defaults |= log.first.selection.context(log.arms)
    elif "contextual" not in settings and log.first.source.usually_contextual:
        defaults |= _method_for_contextual(log.first.source, settings)
    if log.chosen_only and not {**defaults, **settings}.get("contextual"):
        defaults |= _method_for_chosen_only(log, settings)
    return defaults


def _check_against_log(log: Log, design: Design) -> None:
    """Refuse a design that needs more than the log has."""
    header = log.first.header
    for covariate in design.covariates if header.first.is_table else ():
        if header.require(covariate, "--covariates") == log.first.spelling.fields.reward:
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


def _baseline(log: Log, given: Any) -> Any:
    """The arm that has that label, or else the one that has that name."""
    named = [arm for arm, name in log.arm_names.items() if name == given]
    return named[0] if named and given not in log.arms else given


def _method_for_contextual(source: OpenSource, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Naming a method is a way of saying that the log is not contextual."""
    if settings.keys() & {"estimator", "weights"} or settings.get("interval") == "wilson":
        source.note(caution("maybe_contextual", file=source.name))
        return {}
    source.note(
        f"{source.name} is from Vowpal Wabbit, so its probabilities are taken to depend on the "
        "unit. If they do not, --no-contextual gives narrower intervals."
    )
    return {"contextual": True}


def _method_for_chosen_only(log: Log, settings: Mapping[str, Any]) -> dict[str, Any]:
    if settings.get("estimator", "weighted_average") != "weighted_average":
        return {}
    if settings.get("weights", "constant") == "constant":
        log.note(
            f"{log.chosen_only} has only the chosen arm's probability, so the estimator is "
            "weighted_average with constant weights."
        )
    return {"estimator": "weighted_average", "weights": "constant"}
