"""The first reading of a source: its fields, and the kinds of event that have each."""

import contextlib
import json
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from streaming_ci._base.arrays import Indices
from streaming_ci._base.paths import typed_value
from streaming_ci._base.text import is_missing, label

from ..._batches import Batch, Column
from ..._reading import DateOrder, has_numeric_dates
from . import names

# Looser than what is read as a number, so that a field of "20 EUR" is not passed over in silence.
_NUMBER = re.compile(r"(\W{0,3}|[A-Z]{3} ?)\d[\d.,' ]*(e[+-]?\d+)?(\W{0,2}|[A-Z]{3})")
_DEPTH = 4
_MOST_PATHS = 20_000
MOST_EXAMPLES = 20
_MOST_LABELS = 100
MOST_KINDS = 500
# Of each kind in a batch: the records to look into at first, and once that kind is well known.
_CLOSE_LOOK, _GLANCE, _WELL_KNOWN = 64, 4, 256


class Outline:
    """Rests on some records of each kind of event, from all over the source."""

    def __init__(self, batches: Iterable[Batch]) -> None:
        self.columns: dict[str, None] = {}
        self.event = ""  # the field that says an event's kind
        self.first: Batch | None = None
        self.examples: dict[str, set[str]] = defaultdict(set)  # by path, nested ones too
        self.date_orders: dict[str, DateOrder] = {}  # of the columns with dates such as 01/03/2026
        self._looked_at: Counter[str] = Counter()  # by kind
        self._found: dict[str, Counter[str]] = defaultdict(Counter)  # by path and kind
        for batch in batches:
            if batch.names() and len(batch):
                self._see(batch)

    @property
    def paths(self) -> list[str]:
        return list(self.columns | dict.fromkeys(self.examples))

    def kinds_with(self, path: str) -> list[str]:
        return list(self._found.get(path, ()))

    def share_with(self, path: str) -> float:
        """Give the share of the records looked into that have a value there."""
        return self._found.get(path, Counter()).total() / max(self._looked_at.total(), 1)

    def holds_numbers(self, path: str) -> bool:
        """Whether most of its values are numbers, in any currency's or country's spelling."""
        values = self.examples.get(path, set())
        return sum(bool(_NUMBER.fullmatch(each)) for each in values) > len(values) / 2

    def is_always_set(self, path: str) -> bool:
        return self.share_with(path) == 1

    def _see(self, batch: Batch) -> None:
        if self.first is None:
            self.first = batch
        self.columns |= dict.fromkeys(batch.names())
        self.event = self.event or _event_field(batch)
        for path in names.TIME.among(batch.names()):
            if path in self.date_orders or has_numeric_dates(batch.column(path)):
                self.date_orders.setdefault(path, DateOrder()).see(batch.column(path))
        for column in filter(names.may_name_an_arm, batch.names()):
            self._look_for_control(column, batch)
        for kind, rows in rows_by_label(batch, batch.column(self.event)):
            if kind not in self._looked_at and len(self._looked_at) >= MOST_KINDS:
                continue
            wanted = _CLOSE_LOOK if self._looked_at[kind] < _WELL_KNOWN else _GLANCE
            # The same rows on every run, but in no rhythm that the rows might share.
            for row in np.random.default_rng(0).permutation(rows)[:wanted].tolist():
                self._look_at(kind, batch.record(row))

    def _look_for_control(self, column: str, batch: Batch) -> None:
        """Look in every row, since a control group may be too small for a sample to show."""
        for value in batch.column(column).labels()[1][:_MOST_LABELS]:
            if value in names.CONTROL:
                self.examples[column].add(value)

    def _look_at(self, kind: str, record: dict[str, Any]) -> None:
        self._looked_at[kind] += 1
        for column, cell in record.items():
            for path, value in _leaves(column, cell, _DEPTH):
                if path in self.examples or len(self.examples) < _MOST_PATHS:
                    self._found[path][kind] += 1
                    if len(self.examples[path]) < MOST_EXAMPLES:
                        self.examples[path].add(label(value)[:100])


def rows_by_label(batch: Batch, column: Column) -> Iterator[tuple[str, Indices]]:
    """Group the readable rows by a column. Those with no value there have the label ""."""
    codes, labels = column.labels()
    numbers: dict[str, int] = {}
    merged = [numbers.setdefault("" if is_missing(each) else each, len(numbers)) for each in labels]
    rows = np.flatnonzero(batch.faults.clear_of(len(batch)))
    groups = np.array(merged, np.intp)[codes[rows]]
    ends = np.bincount(groups, minlength=len(numbers)).cumsum()
    pieces = np.split(rows[groups.argsort(kind="stable")], ends[:-1])
    return ((name, own) for name, own in zip(numbers, pieces, strict=False) if len(own))


def _event_field(batch: Batch) -> str:
    columns = batch.names()
    if found := names.EVENT.first(columns):
        return found
    if "data" in columns and not batch.column("data.event").is_absent:
        return "data.event"
    # A column of this name may be anything, so its values must tell.
    if "type" in columns and any(each in names.VIEW for each in batch.column("type").labels()[1]):
        return "type"
    return ""


def _leaves(path: str, cell: Any, depth: int) -> Iterator[tuple[str, Any]]:
    """Give each plain value in a cell, with the dotted path that reaches it."""
    value = typed_value(_opened(cell))
    if isinstance(value, dict):
        for key, each in value.items() if depth > 1 else ():
            if isinstance(key, str) and "." not in key:
                yield from _leaves(f"{path}.{key}", each, depth - 1)
    elif not isinstance(value, list) and not is_missing(value):
        yield path, value


def _opened(cell: Any) -> Any:
    """Turn JSON text, or a list of keys and values, into the mapping that it stands for."""
    if isinstance(cell, str) and cell.startswith(("{", "[{")):
        with contextlib.suppress(ValueError, RecursionError):
            cell = json.loads(cell)
    if not isinstance(cell, list):
        return cell
    pairs = (each for each in cell if isinstance(each, dict) and isinstance(each.get("key"), str))
    return {each["key"]: each.get("value") for each in pairs}
