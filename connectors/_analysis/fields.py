"""Finding the column that holds each part of an event, in one source."""

import contextlib
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.text import quote
from streaming_ci._base.times import instant
from streaming_ci._decision import caution

from .._batches import NO_COLUMN, PATH_NAMES, Fields, loosely
from .._reading import UNIX, read_times
from .count_rows import CountRows
from .header import SAMPLE, Header
from .settings import Settings

# Checked for order when there is no timestamp column, if they hold ISO dates.
_OTHER_TIME_COLUMNS = ("datetime", "date", "time")
_METHOD_SETTINGS = {"estimator", "weights", "prior_mean", "contextual"}
_OTHER_EXPERIMENT_COLUMNS = ("experiment_id", "experiment_name")
# These plainly say when a user entered the experiment, as created_at does not.
_EXPOSURE_TIME = re.compile(
    r"(first_?)?(expos|assign|enrol|bucket|randomi[sz])[a-z]*?_?(at|on|time|timestamp|ts|date)"
    r"|first_?(seen|exposure|exposed)(_?at)?"
)
_DATE_LIKE = re.compile(r"[-/].*[-/]|\d\.\d\d?\.\d\d")
# These may be anything, such as a duration or a sign-up date, so they only earn a note.
_MAYBE_ORDER = re.compile(r"t|ts|step|round|\w+_at|\w*(time|timestamp|date)(_\w+)?")


class FoundFields(NamedTuple):
    fields: Fields  # as the source spells them
    # The refusal for each part whose column the user named, in case no other source has it either.
    lacking: dict[str, InvalidEvent]


def find_fields(header: Header, given: Fields, settings: Settings, whole: bool) -> FoundFields:
    """Match the given fields to the columns. A source that is the `whole` log needs more."""
    needed = _needed_parts(header, given, settings, whole)
    names = {}
    lacking = {}
    for part in PATH_NAMES:
        name, option = getattr(given, part), f"--{part}-column"
        # The first records of a JSON log may lack what comes apart, or what has a default.
        may_come_later = settings.joined or (part == "reward" and settings.fills_rewards)
        can_tell = header.first.is_table or not may_come_later
        is_named = settings.config is None and name != getattr(Fields, part)
        if part not in needed and (not name or _is_taken(part, header, given)):
            names[part] = NO_COLUMN
        elif can_tell and (part in needed or (is_named and whole)):
            names[part] = header.require(name, option)
        else:
            names[part] = header.find(name) or name
            if can_tell and is_named and header.find(name) is None:
                lacking[part] = header.lacks(name, option)
    names |= settings.mode.columns(header, given)
    if given.experiment == Fields.experiment:
        others = map(header.find, (given.experiment, *_OTHER_EXPERIMENT_COLUMNS))
        free = (name for name in others if name and name not in (names["arm"], names["reward"]))
        names["experiment"] = next(free, names["experiment"])
    if "timestamp" not in needed and given.timestamp == Fields.timestamp:
        names["timestamp"] = _time_column(header, names["timestamp"], given, settings)
        if not (settings.order_by or settings.keep_order or header.find(names["timestamp"])):
            name = _exposure_time_column(header, given, settings) if whole else None
            if name and not read_times(header.first.column(name), given).faults:
                names["timestamp"] = name
                header.source.note(f"The rows are put in order by {quote(name)}.")
            else:
                _note_disorder(header, _measured_columns(names["reward"], settings))
    return FoundFields(replace(given, **names), lacking)


def time_columns(header: Header, given: Fields, settings: Settings) -> list[str]:
    """Give the columns that the rows' times and their order may be read from."""
    others = _OTHER_TIME_COLUMNS if given.timestamp == Fields.timestamp else ()
    times = filter(None, map(header.find, (given.timestamp, *others)))
    time = next(times, None) or _exposure_time_column(header, given, settings)
    order = header.find(settings.order_by) if settings.order_by else None
    return list(dict.fromkeys(filter(None, (time, order))))


def _exposure_time_column(header: Header, given: Fields, settings: Settings) -> str | None:
    """Find a column such as exposed_at, in a plain A/B test's table.

    Such a table is sorted anyway. Any other log would be refused for being out of that order.
    """
    request, names = settings.requests[0], header.first.names()
    split = request.design.get("split")
    is_fixed = isinstance(split, str | Mapping) and not request.design.keys() & _METHOD_SETTINGS
    is_table_of_users = settings.mode.has_draws and not (settings.config or settings.unit)
    drawn = loosely(given.propensities), loosely(given.propensity), loosely(given.propensity_prefix)
    has_draws = any(loosely(name).startswith(drawn) for name in names)
    if not (is_fixed and is_table_of_users) or has_draws or header.source.is_live:
        return None
    return next((name for name in names if _EXPOSURE_TIME.fullmatch(loosely(name))), None)


def _is_taken(part: str, header: Header, given: Fields) -> bool:
    """Say whether the user gave the part's usual column for the arm or the reward instead."""
    name = getattr(given, part)
    if part in ("arm", "reward") or name != getattr(Fields, part):
        return False
    found = header.find(name)
    return found is not None and found in (header.find(given.arm), header.find(given.reward))


def _needed_parts(header: Header, given: Fields, settings: Settings, whole: bool) -> set[str]:
    """The parts of an event that the source must have a column for."""
    needed = set()
    if settings.joined:
        needed.add("timestamp")
    if whole:
        needed.add("arm")
    if whole and not settings.unit:
        needed.add("reward")
        if settings.joined:
            needed.add("id")
    rewards_may_be_apart = settings.config or settings.joined or settings.unit
    if not rewards_may_be_apart and header.find(given.arm):
        needed.add("reward")
    return needed


def _measured_columns(reward: str, settings: Settings) -> set[str]:
    """Give the columns of outcomes and covariates, by which nobody should sort a log."""
    names = [reward]
    for request in settings.requests:
        names += request.stated("covariates") or ()
        if request.configured is not None:
            names += [it.value or it.name for it in request.configured.design.measured]
    return set(map(loosely, names))


def _note_disorder(header: Header, measured: set[str]) -> None:
    """Warn of a column that may give the order of assignment, and runs backwards."""
    for name in header.first.names():
        if _MAYBE_ORDER.fullmatch(loosely(name)) and loosely(name) not in measured:
            with contextlib.suppress(InvalidEvent):
                times = list(map(instant, header.first.column(name).values(0, SAMPLE)))
                if times != sorted(times):
                    cause = (
                        f"The column {quote(name)} runs backwards, and is not used to put the "
                        "rows in order. If it gives the order of assignment, pass --order-by "
                        f"{name}."
                    )
                    header.source.note(caution("uncertain_order", cause=cause))


def _time_column(header: Header, usual: str, fields: Fields, settings: Settings) -> str:
    """Find a column of times that can be read, to check the rows' order by."""
    for name in filter(None, (usual, *map(header.find, _OTHER_TIME_COLUMNS))):
        column = header.first.column(name)
        first = column.take(np.flatnonzero(~column.empty())[:1])
        times = read_times(first, fields)
        if not len(first) or (name != usual and times.forms[0] == UNIX):
            continue
        if not times.faults:
            return name
        value = first.cell(0)
        if name != usual and not _DATE_LIKE.search(str(value)):
            continue
        has_periods = isinstance(settings.mode, CountRows) and len(column.distinct()[1]) > 1
        if has_periods and not settings.order_by:
            return name  # which they cannot do without, so its rows are refused
        cause = (
            f"The column {quote(name)} is not used, so the rows' order is not checked: "
            f"{times.faults[0]}."
        )
        if "--time-format" not in cause:
            cause += " --time-format says how to read another form."
        header.source.note(caution("uncertain_order", cause=cause))
        return NO_COLUMN
    return usual
