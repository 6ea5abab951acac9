"""A worker's state of earlier formats: a snapshot of each experiment, and the journal after it.

Entries, events and runs of observations are stored as lists, which omit their last defaults.
"""

import struct
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from .joins import Document, ids_in, new_spellings, respelt, upgraded_units

Row = list[Any]

# The places of the fields of an entry, of an event and of a run.
_ACTION, _EXPERIMENT, _COUNT, _EVENT, _EVENTS, _RUN = range(6)
_EVENT_ID, _PAYLOAD = 4, 5
_RUN_IDS = 1
_REJECT = 2  # the action
_REWARD = struct.Struct("<d")


def upgraded_ledger(
    snapshot: list[Document], journal: list[Row], version: int
) -> tuple[list[Document], list[Row]]:
    """Give a snapshot and its journal in today's format. It uses up those that it is given."""
    pipelines = {each["experiment"]["design"]["name"]: each["pipeline"] for each in snapshot}
    entries = defaultdict[str, list[Row]](list)
    for entry in journal:
        entries[entry[_EXPERIMENT]].append(entry)

    for name, pipeline in pipelines.items():
        if version < 2:
            pipeline["matcher"] = _matcher_by_columns(pipeline["matcher"])
            _pack_rewards(pipeline, entries[name])
        if version < 3:
            _count_rejections(entries[name])
        if "outsiders" in pipeline["matcher"]:
            pipeline["matcher"] = upgraded_units(pipeline["matcher"], version)
        elif version < 3:
            _respell_ids(pipeline, entries[name])
    if version < 4:
        _share_out_outsiders(pipelines)
    return snapshot, journal


def _matcher_by_columns(matcher: Document) -> Document:
    """Format 1 had a row of id, deadline, assignment and reward for each window."""
    ids, deadlines, assignments, rewards = (
        [row[at] for row in matcher["waiting"]] for at in range(4)
    )
    return {
        "ids": ids,
        "deadlines": struct.pack(f"<{len(deadlines)}q", *deadlines),
        "assignments": assignments,
        "rewards": [None if reward is None else _REWARD.pack(reward) for reward in rewards],
        "early": {
            id: [time, _REWARD.pack(reward), copies]
            for id, (time, reward, copies) in matcher["early"].items()
        },
        "released_ids": matcher["released_ids"],
        "released_rewarded": matcher["released_rewarded"],
    }


def _pack_rewards(pipeline: Document, entries: list[Row]) -> None:
    """Format 1 had a reward's payload as a number."""
    for event in _events(pipeline, entries):
        if not isinstance(event[_PAYLOAD], bytes):
            event[_PAYLOAD] = _REWARD.pack(event[_PAYLOAD])


def _count_rejections(entries: list[Row]) -> None:
    """Before format 3, each rejected record had an entry, with no count."""
    for entry in entries:
        if entry[_ACTION] == _REJECT:
            entry[_COUNT:] = [1]


def _respell_ids(pipeline: Document, entries: list[Row]) -> None:
    """Rename an id everywhere alike, so that the journal replays as it first ran."""
    events = list(_events(pipeline, entries))
    runs = [run for entry in entries if (run := _field(entry, _RUN))]
    ids = ids_in(pipeline["matcher"]) + [event[_EVENT_ID] for event in events]
    spellings = new_spellings(ids + [id for run in runs for id in run[_RUN_IDS]])
    pipeline["matcher"] = respelt(pipeline["matcher"], spellings)
    for event in events:
        event[_EVENT_ID] = spellings.get(event[_EVENT_ID], event[_EVENT_ID])
    for run in runs:
        run[_RUN_IDS] = [spellings.get(id, id) for id in run[_RUN_IDS]]


def _share_out_outsiders(pipelines: dict[str, Document]) -> None:
    """Before format 4, only the leader of a group had the outsiders' actions."""
    for pipeline in pipelines.values():
        if (leader := pipeline.get("leader")) is not None:
            pipeline["matcher"]["outsiders"] = pipelines[leader]["matcher"]["outsiders"]


def _events(pipeline: Document, entries: list[Row]) -> Iterator[Row]:
    yield from pipeline["held"]
    for entry in entries:
        if (event := _field(entry, _EVENT)) is not None:
            yield event
        yield from _field(entry, _EVENTS) or ()


def _field(row: Row, place: int) -> Any:
    return row[place] if place < len(row) else None
