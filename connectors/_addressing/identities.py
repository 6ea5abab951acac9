"""Whose each record is: its id, and the other ids that it links to that one."""

import itertools
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streaming_ci._base.arrays import Indices, Mask
from streaming_ci._base.ids import PLACEHOLDER_PATTERN, is_placeholder, usable_ids

from .._batches import Alias, Faults, from_numpy, present, taken, to_list, trues
from .._reading import Converted, Records


class Pairs(NamedTuple):
    """Links between two ids each, and the rows that they come from."""

    rows: Indices
    ids: Any
    aliases: Any


class RecordIds(NamedTuple):
    """The ids of a batch's rows as Arrow's text, in which `PLACEHOLDER` stands for any such id."""

    units: Any  # each row's first id, from whichever field has one
    aliases: Any  # its second
    further: Pairs  # the other links of the rows that have more than two
    faults: Faults
    hidden_links: Mask  # rows of a kind that links ids, whose second id cannot be read


def read_ids(records: Records, unit: str) -> RecordIds:
    """Read the ids in the unit's field and in the source's aliases."""
    spelling = records.spelling
    own = records.ids(spelling.unit_path(unit))
    columns, faults = [own], Faults(own.faults)
    hidden_links = np.zeros(len(records), np.bool_)
    for alias in spelling.aliases:
        found = _alias_ids(records, alias)
        faults.add(found.faults)
        if alias.when:
            hidden_links |= ~found.faults.clear_of(len(records))
        is_read_already = bool(alias.when) and Alias(alias.path, {}) in spelling.aliases
        if found.given.any() and not is_read_already:
            columns.append(found)

    units, aliases = own.values, pa.nulls(len(records), pa.string())
    for column in columns[1:]:
        seconds = taken(column.values, np.arange(len(records)), present(units))
        aliases = pc.coalesce(aliases, seconds)
        units = pc.coalesce(units, column.values)

    # That is right for one or two plain ids. Any other row goes through the rule.
    is_unusual = np.sum([column.given for column in columns], axis=0) > 2
    for column in columns:
        is_unusual |= _placeholders(column.values)
    rows = np.flatnonzero(is_unusual)
    cells = zip(*(to_list(taken(column.values, rows)) for column in columns), strict=True)
    usable = [usable_ids(each) for each in cells]
    if usable:
        units = _replaced(units, rows, [ids[0] for ids in usable])
        aliases = _replaced(aliases, rows, [ids[1] if len(ids) > 1 else None for ids in usable])
    return RecordIds(units, aliases, _further_pairs(rows, usable), faults, hidden_links)


def _alias_ids(records: Records, alias: Alias) -> Converted:
    """Give the ids in one field, for the rows that pass its tests."""
    passes = np.ones(len(records), np.bool_)
    for path, accepts in alias.when.items():
        passes &= records.where(records.spelling.path(path), accepts)
    if not passes.any():
        return Converted(pa.nulls(len(records), pa.string()), passes, Faults())
    found = records.ids(records.spelling.path(alias.path))
    if passes.all():
        return found
    values = taken(found.values, np.arange(len(records)), passes)
    return Converted(values, found.given & passes, found.faults.among(passes))


def _placeholders(ids: Any) -> Mask:
    return trues(pc.match_substring_regex(ids, f"^(?:{PLACEHOLDER_PATTERN})$", ignore_case=True))


def _replaced(ids: Any, rows: Indices, others: list[Any]) -> Any:
    places = np.arange(len(ids))
    places[rows] = len(ids) + np.arange(len(rows))
    return pa.concat_arrays([ids, pa.array(others, pa.string())]).take(from_numpy(places))


def _further_pairs(rows: Indices, usable: list[list[str]]) -> Pairs:
    """Pair each id after the second with all before it, since any of them may be the known one."""
    places, ids, aliases = [], [], []
    for row, own in zip(rows.tolist(), usable, strict=True):
        for one, other in itertools.islice(itertools.combinations(own, 2), 1, None):
            if not is_placeholder(other) or one == own[0]:  # so that it is refused only once
                places.append(row)
                ids.append(one)
                aliases.append(other)
    if not places:
        return Pairs(rows[:0], pa.nulls(0, pa.string()), pa.nulls(0, pa.string()))
    return Pairs(np.array(places), pa.array(ids, pa.string()), pa.array(aliases, pa.string()))
