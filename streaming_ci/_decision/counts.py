"""What became of events on their way to the sums."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(slots=True)
class Counts:
    """A report's `counts`."""

    rejected: int = 0
    duplicate: int = 0
    late: int = 0
    unmatched: int = 0
    out_of_order: int = 0
    defaulted: int = 0
    pending: int = 0
    beyond_horizon: int = 0
    unattributed: int = 0  # those of the rejected that nothing ties to any one experiment
    dated: int = 0  # actions and rewards that had a date and no time of day
    outside: int = 0  # records of users whom a flag left outside the experiment

    def __setstate__(self, state: tuple[None, dict[str, int]]) -> None:
        Counts.__init__(self, **state[1])


@dataclass(slots=True)
class UnitCounts:
    """What became of the records of an experiment that counts units."""

    returning: int = 0  # exposures after a unit's first
    crossover: int = 0  # those of them to another arm, and merged units that had another
    unlogged: int = 0  # exposures of new units that had no propensities, or 0 for their own arm
    actions: int = 0  # that counted for some metric
    ignored: int = 0  # of other kinds, by other users, or outside the window
    anonymous: int = 0  # those of them that were of a metric's kind, but named no unit
    excused: int = 0  # rejected for a bad value, but would not have counted anyway
    # For each metric: the actions that were of its kind, and those of them that counted.
    matched: dict[str, int] = field(default_factory=dict)
    counted: dict[str, int] = field(default_factory=dict)
    waiting: int = 0  # those of the ignored that are kept, in case their units are exposed
    unnamed: dict[str, int] = field(default_factory=dict)  # those of `matched` with no unit
    links: int = 0  # further ids of units
    merged: int = 0  # units that proved to be the same person as an earlier one
    unlinked: int = 0  # links that were not made, past the limit
    unnamed_exposures: int = 0  # that had no id, or only placeholders or shared ids
    refused_links: int = 0  # to placeholders or shared ids, counted once for each unit
    shared_ids: int = 0  # that proved to be many users', and now name nobody
    entangled: int = 0  # users whom those had joined by then
    # For each metric: those of `unnamed` that had only placeholders or shared ids.
    stranded: dict[str, int] = field(default_factory=dict)
    # In the order of the arms. One that was added is there once it has had any.
    exposed_by_arm: list[int] = field(default_factory=list)  # units, with the pending ones
    unnamed_by_arm: list[int] = field(default_factory=list)  # of the `unnamed_exposures`
    merged_by_arm: list[int] = field(default_factory=list)

    def __setstate__(self, state: tuple[None, dict[str, Any]]) -> None:
        UnitCounts.__init__(self, **state[1])
