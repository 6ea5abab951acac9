"""A batch's columns in the forms that a survey counts."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streaming_ci._base.arrays import Indices, Mask
from streaming_ci._base.ids import DOUBTFUL_NUMBERS, PLACEHOLDER
from streaming_ci._join import NO_DIGEST, digests_of

from ..._addressing import arm_column, id_digests, read_ids
from ..._batches import Batch, Column, Fields, Spelling, taken, to_list
from ..._reading import Converted, Records
from .layouts import Layout
from .outline import rows_by_label

Digests = NDArray[np.uint64]
Labels = NDArray[Any]

NOBODY = NO_DIGEST
_PLACEHOLDER = digests_of([PLACEHOLDER.encode()])[0]
_DOUBTFUL = digests_of([each.encode() for each in DOUBTFUL_NUMBERS])
_SCRAMBLE = np.uint64(0x9E3779B97F4A7C15)  # spreads the rows' numbers as digests are spread


class Cells:
    """Converts each column once. `rows_before` is how many rows the source has had."""

    def __init__(self, batch: Batch, layout: Layout, decimal_mark: str, rows_before: int) -> None:
        self.records = Records(batch, replace(layout.spelling, decimal_mark=decimal_mark))
        self._id_paths = [each for each in layout.ids if isinstance(each, str)]
        self._rows_before = rows_before
        self._labels: dict[str, Labels] = {}
        self._arms: dict[str, Labels] = {}
        self._digests: dict[str, Digests] = {}

    @functools.cached_property
    def users(self) -> Digests:
        """Each row's user. In a source with no ids, each row is another."""
        if self._id_paths:
            users = id_digests(read_ids(self.records, "").units)
            return np.where(users == _PLACEHOLDER, NOBODY, users)
        numbers = np.arange(len(self.records)) + self._rows_before
        return numbers.astype(np.uint64) * _SCRAMBLE

    @functools.cached_property
    def lacks_user(self) -> Mask:
        """The rows with no id, or only a placeholder, or a number that may be one."""
        return np.isin(self.users, [NOBODY, *_DOUBTFUL])

    def written_ids(self, rows: Indices) -> list[str]:
        """Give each row's first id as the export has it, or "" if it has none."""
        ids = np.full(len(rows), "", object)
        for path in self._id_paths if len(rows) else ():
            written = np.array(to_list(taken(self.records.ids(path).values, rows)), object)
            ids = np.where(ids.astype(bool), ids, written)
        return [each or "" for each in ids]

    def digests(self, path: str) -> Digests:
        if path not in self._digests:
            self._digests[path] = id_digests(self.records.ids(path).values)
        return self._digests[path]

    def rows_by(self, path: str) -> Iterator[tuple[str, Indices]]:
        return rows_by_label(self.records.batch, self.records.column(path))

    def labels(self, path: str) -> Labels:
        if path not in self._labels:
            self._labels[path] = self._labelled(self.records.column(path))
        return self._labels[path]

    def arms(self, path: str) -> Labels:
        if path not in self._arms:
            column = arm_column(self.records.batch, Spelling(Fields(arm=path)))
            self._arms[path] = self._labelled(column)
        return self._arms[path]

    def numbers(self, path: str) -> Converted:
        return self.records.numbers(path, path)

    def has_propensities(self, arm_path: str) -> Mask:
        return Records(self.records.batch, Spelling(Fields(arm=arm_path))).has_propensities

    def _labelled(self, column: Column) -> Labels:
        labels = np.full(len(column), "", object)
        for text, rows in rows_by_label(self.records.batch, column):
            labels[rows] = text
        return labels
