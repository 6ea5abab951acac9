"""An `[experiments]` table, with the doubts about each of its settings."""

import numpy as np

from streaming_ci._base.arrays import Whole
from streaming_ci._base.text import listing, quote
from streaming_ci._base.times import DAWN, DAY

from ..._batches import loosely
from . import names
from .arm_fields import Evidence
from .document import Document
from .experiments import Found, Units
from .metrics import Metrics, rounded_up
from .scope import Scope
from .splits import periods_of, write_split
from .unit_sample import Rows, earliest, pooled

_WINDOW_DAYS = 1
_LEAST_DAYS = 7
_NOTABLY_LATE = 0.2  # of the users who acted, the share that did so only after the window


def write_experiment(document: Document, found: Found, scope: Scope, metrics: Metrics) -> bool:
    """Write the table and its metrics' tables. Tell whether its split changes over time."""
    units = found.units(scope.group)
    called = f"values of {scope.group}" if scope.group else "users"
    document.table("experiments", found.name, subject=found.name)
    _write_arms(document, found, scope)
    _write_horizon(document, units.total, called, scope.is_table)
    _write_unit(document, found, scope)
    if not scope.is_table:
        _write_window(document, found, scope)

    times, arms = units.firsts["time"], units.firsts["value"].astype(np.intp)
    if not found.has_propensities:
        _doubt_probabilities(document, found)
    periods = [] if found.has_propensities else periods_of(times, arms, len(found.arms.labels))
    if periods:
        sampled = "" if units.share == 1 else " in a sample"
        write_split(document, scope.labels(found), periods, called + sampled)
    if (times != DAWN).any():
        _write_min_duration(document, times[times != DAWN])

    _write_metrics(document, found, metrics)
    return len(periods) > 1


def _write_arms(document: Document, found: Found, scope: Scope) -> None:
    arms, labels = found.arms, scope.labels(found)
    for label in arms.outside:
        document.left_out(
            f"{found.counts[label]:,} exposures to {quote(label)}, which marks users who are "
            "outside the experiment. If it is an arm, add it wherever the arms are listed."
        )
    if arms.strays:
        count = sum(found.counts[label] for label in arms.strays)
        document.left_out(f"{count:,} exposures to {listing(arms.strays)}, too few to be an arm.")
    if len(set(map(loosely, labels))) < len(labels):
        document.check(
            f"some of the arms {listing(labels)} differ only in case or spacing. If they are one "
            "arm, spell it one way in the export."
        )
    if arms.is_switch:
        document.check(
            f"this flag is only off or on. The comparison holds only if chance alone decides who "
            f"gets {quote(labels[0])}, and no rule such as one on country or plan."
        )
    survey, field, _ = found.sightings[0]
    if survey.outline.event and not field.kinds:
        document.check(
            f"it has no exposures of its own, so a user enters at their first event with "
            f"{quote(field.path)}. Users who do nothing else must send such an event too."
        )
    _doubt_arm_field(document, found)
    if not arms.has_named_baseline:
        document.check(f"no arm's name says that it is the baseline, so {quote(labels[0])} is.")
    if found.titles and not scope.uses_names:
        titles = (found.titles.get(label, "") for label in labels)
        document.comment(f"These are the arms named {listing(titles, len(labels))}.")
    document.setting("arms", labels, "the first is the baseline")


def _doubt_arm_field(document: Document, found: Found) -> None:
    field = found.sightings[0].field
    choice = f"{quote(field.path)} is taken for the arm"
    rule = "The arm must be what chance drew for a user, and not what they took up."
    if found.rival_paths:
        document.check(f"{choice}, but {listing(found.rival_paths)} might be it. {rule}")
    elif field.may_be_uptake:
        document.check(f"{choice}. {rule}")
    elif field.evidence == Evidence.VAGUE_NAME and not found.arms.has_named_baseline:
        document.check(f"{choice}, as no field has a likelier name.")


def _doubt_probabilities(document: Document, found: Found) -> None:
    columns = (column for each in found.sightings for column in each.survey.outline.columns)
    if column := names.PROBABILITY.first(columns):
        document.check(
            f"{quote(column)} may be the chosen arm's probability. If so, name it as propensity in "
            "its source's table, and delete split."
        )


def _write_horizon(document: Document, seen: int, called: str, is_table: bool) -> None:
    if is_table:  # which is mostly made once a test is over
        document.check(
            "the test is taken to be still running. If it has ended as planned, set horizon to its "
            f"number of {called}, for p-values and narrower intervals."
        )
    document.comment(
        f"The number of {called} at which it ends: the one that you planned, not what you have."
    )
    document.setting("horizon", rounded_up(2 * seen), f"at least twice the {seen:,} so far")


def _write_unit(document: Document, found: Found, scope: Scope) -> None:
    total = found.counts.total()
    if scope.group:
        document.check(
            f"users with one {scope.group} share their arm, so that is the unit. Each counts once, "
            "with the results of all its users."
        )
        if lacking := total - found.exposures_in(scope.group):
            fate = "count as their users" if scope.links_members else "cannot be counted"
            document.check(f"{lacking:,} of {total:,} exposures have no {scope.group}, and {fate}.")
        document.setting("unit", scope.group, "it decides the arm")
    elif not scope.is_table or found.has_repeats:
        if scope.is_table:
            document.check("some users have several rows. Each counts once, with their rows' sum.")
        if found.anonymous:
            document.left_out(f"{found.anonymous:,} of {total:,} exposures, which name no user.")
        document.setting("unit", "user_id")


def _write_window(document: Document, found: Found, scope: Scope) -> None:
    kind = scope.kinds[0]
    acted, _ = pooled([actions.users for _, actions in kind.parts])
    delays = _first_delays(found.units(""), acted)
    late = int((delays > _WINDOW_DAYS * DAY).sum())
    if late > _NOTABLY_LATE * len(delays):
        days = int(np.ceil(np.quantile(delays, 0.9) / DAY))
        document.check(
            f"{late / len(delays):.0%} of the users who did {quote(kind.name)} first did it over "
            f'a day after their exposure, which is too late to count. A reward_window of "{days}d" '
            "would hold nine in ten."
        )
    reason = "how long after the first exposure actions count"
    document.setting("reward_window", f"{_WINDOW_DAYS}d", reason)


def _first_delays(exposed: Units, acted: Rows) -> Whole:
    """Give the time from each user's exposure to their next action, if they have the same id."""
    firsts = exposed.firsts[exposed.firsts["time"] != DAWN]
    acted = acted[np.isin(acted["unit"], firsts["unit"])]
    acted["time"] -= firsts["time"][firsts["unit"].searchsorted(acted["unit"])]
    delays: Whole = earliest(acted[acted["time"] >= 0], "unit")["time"]
    return delays


def _write_min_duration(document: Document, times: Whole) -> None:
    days = float(times.max() - times.min()) / DAY
    if days < _LEAST_DAYS:
        document.check(
            f"the exposures span only {np.floor(days * 10) / 10:g} days, so min_duration allows no "
            "winner yet. Export again later, or lower it if the test was meant to be this short."
        )
    document.comment(
        "No winner is named before the exposures span this long, so that a week's cycle or a "
        "novelty can show."
    )
    document.setting("min_duration", f"{_LEAST_DAYS}d")


def _write_metrics(document: Document, found: Found, metrics: Metrics) -> None:
    for sentence in metrics.left_out:
        document.left_out(sentence)
    for doubt in metrics.doubts:
        document.check(doubt)
    document.setting("primary", metrics.drafts[0].name, "the metric that picks the winner")
    for metric in metrics.drafts:
        subject = f"{found.name}, {metric.name}"
        document.table("experiments", found.name, "metrics", metric.name, subject=subject)
        for doubt in metric.doubts:
            document.check(doubt)
        for sentence in metric.left_out:
            document.left_out(sentence)
        for key, value in metric.settings.items():
            document.setting(key, value, metric.guesses.get(key, ""))
