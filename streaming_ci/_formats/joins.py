"""Saved joins of earlier formats. Kafka state has their matchers too."""

import base64
import struct
from collections import Counter
from collections.abc import Iterable
from typing import Any

from .._base.ids import plain_id
from .._base.stored import FORMAT

Document = dict[str, Any]
Spellings = dict[str, str]  # the ids that change, and what they become

_NUMBER_BYTES = 8


def upgraded_join(saved: Document) -> Document:
    """Give a saved join in today's format. Its experiment has a format of its own."""
    version, matcher = saved["format"], saved["matcher"]
    if "outsiders" in matcher:
        matcher = upgraded_units(matcher, version)
    elif version < 3:
        matcher = respelt(matcher, new_spellings(ids_in(matcher)))
    return saved | {"format": FORMAT, "matcher": matcher}


def upgraded_units(matcher: Document, version: int) -> Document:
    """Give the state of a join for units in today's format."""
    outsiders, counts = dict(matcher["outsiders"]), dict(matcher["counts"])
    if version < 3:
        outsiders["latest"] = outsiders["times"]  # no kept action was known by its date alone
        counts["unnamed"] = dict.fromkeys(counts["matched"], 0)
    if version < 4:  # no id was known to be busy
        kept = len(_as_bytes(outsiders["followers"])) // _NUMBER_BYTES
        outsiders["busy"] = bytes(kept)
        outsiders["last_ids"] = outsiders["units"]
        counts |= _counts_of_identity(matcher)
    return matcher | {"outsiders": outsiders, "counts": counts}


def _counts_of_identity(matcher: Document) -> Document:
    """Give the counts that format 4 added. The merges before it are in no arm's count."""
    units = Counter(arm for (arm,) in struct.iter_unpack("<H", _as_bytes(matcher["arms"])))
    exposed = [units[arm] for arm in range(max([1, *units]) + 1)]
    return {
        "stranded": dict.fromkeys(matcher["counts"]["matched"], 0),
        "exposed_by_arm": exposed,
        "unnamed_by_arm": [0] * len(exposed),
        "merged_by_arm": [0] * len(exposed),
    }


def ids_in(matcher: Document) -> list[str | None]:
    """List the ids that the state of a join by id holds."""
    return [*matcher["ids"], *matcher["early"], *matcher["released_ids"]]


def new_spellings(ids: Iterable[str | None]) -> Spellings:
    """Find today's spelling of ids from before format 3, when 17.0 was not 17.

    An id whose new spelling is taken stays as it is, so that no two of them become one.
    """
    written = [id for id in ids if id is not None]
    taken, spellings = set(written), {}
    for old in dict.fromkeys(written):
        new = plain_id(old)
        if new not in taken:
            spellings[old] = new
            taken.add(new)
    return spellings


def respelt(matcher: Document, spellings: Spellings) -> Document:
    """Give the state of a join by id with its ids in their new spellings."""
    return matcher | {
        "ids": [spellings.get(id, id) for id in matcher["ids"]],
        "early": {spellings.get(id, id): reward for id, reward in matcher["early"].items()},
        "released_ids": [spellings.get(id, id) for id in matcher["released_ids"]],
    }


def _as_bytes(value: bytes | str) -> bytes:
    """JSON has bytes as Base64."""
    return base64.b64decode(value) if isinstance(value, str) else value
