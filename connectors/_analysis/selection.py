"""The rows of a source that `--where` asks for, which must all be of one experiment."""

import itertools
import shlex
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from typing import Any

from streaming_ci._base.arrays import Mask
from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.text import is_missing, label, listing, quote
from streaming_ci._decision import caution

from .._batches import (
    Batch,
    OpenSource,
    Spelling,
    as_vector,
)
from .._reading import DateOrder, has_numeric_dates, respelt
from .count_rows import CountRows, count_column_of
from .fields import find_fields, time_columns
from .header import SAMPLE, Header
from .labels import doubtful_segments, rows_by_label
from .settings import Settings
from .spool import spooled
from .totals import Totals

_NO_POLICIES = ("version", "id")  # as in policy_version, whose numbers may look like arms


class Selection:
    """A source's batches, cut down to the rows wanted, and the fields as it spells them."""

    def __init__(
        self, source: OpenSource, given: Spelling, settings: Settings, whole: bool
    ) -> None:
        """A source that is not the `whole` log may have only some kinds of event."""
        self._source, self._settings, self.is_whole = source, settings, whole
        # Rewards that --where could not judge were let through, those of other rows among them.
        self.has_foreign_rewards = False
        self.has_matched = False
        self.experiment: str | None = None

        head = _head(source)
        self._first = head[-1]
        self.header = header = Header(source, self._first, given)
        batches: Iterable[Batch] = itertools.chain(head, source.batches)
        times = time_columns(header, given.fields, settings)
        if not given.fields.time_format and any(map(self._has_numeric_dates, times)):
            order = DateOrder()
            batches = itertools.chain(
                spooled(self._scanned_for_order(batches, times, order)), batches
            )
            given = given.with_fields(time_format=order.time_format)
        self.fields, self.lacking = find_fields(header, given.fields, settings, whole)
        self.spelling = replace(given, fields=self.fields, find=header.find, rounded=True)
        self.has_arms = whole or header.find(self.fields.arm) is not None
        self._where = [
            (header.require(name, "--where"), _compared(value))
            for name, value in settings.where
            if self.has_arms or header.find(name)
        ]
        self._prepared = settings.mode.preparation(header, self.spelling)
        if settings.may_be_counts and not (settings.config or settings.joined):
            self._note_counts()
        if header.preset and settings.unit and "alias" not in given.renamed:
            source.note(caution("no_alias", file=source.name, preset=header.preset))
        has_all_arms = not (settings.joined or settings.config)
        totals = Totals(source, self.fields, settings.arms, has_all_arms)
        self.batches = self._select(totals.without(batches))

    def context(self, arms: Collection[str]) -> dict[str, Any]:
        """The settings for the policies and the segments that the first rows have."""
        fields, first = self.fields, self._first
        mapping = as_vector(first.column(fields.policies).cell(0))
        names = list(mapping) if isinstance(mapping, dict) else []
        for column in first.names():
            prefix, name = column[: len(fields.policy_prefix)], column[len(fields.policy_prefix) :]
            if prefix.lower() == fields.policy_prefix.lower() and name.lower() not in _NO_POLICIES:
                cells = map(label, first.column(column).values(0, SAMPLE))
                if any(each in arms or each.startswith(("[", "{")) for each in cells):
                    names.append(name)
        return {"policies": names, "segments": self.header.find(fields.segment) is not None}

    def contents(self) -> str:
        """For a message: the experiments that its first rows name, or else their columns."""
        names = set(self._first.column(self.fields.experiment).labels()[1]) - {""}
        found = f"names {listing(sorted(names), 8)}" if names else "names no experiment"
        if self.header.find(self.fields.arm) is None:
            found = f"has no {quote(self.fields.arm)} among {listing(self._first.names(), 12)}"
        return f"{self._source.name} {found}{self.header.vendor_hint()}"

    def no_match(self) -> InvalidEvent:
        name = self._where[0][0]
        wanted = " and ".join(f"{name}={value}" for name, value in self._where)
        values = listing(dict.fromkeys(self._first.column(name).labels()[1]), 8)
        return self._source.error(f"no row has {wanted}; {quote(name)} holds {values}")

    def several_experiments(self, names: Iterable[str], line: int | None = None) -> InvalidEvent:
        return self._source.error(
            f"the log holds several experiments ({listing(names)}); pick one with --where "
            f"{self.fields.experiment}=NAME",
            line,
        )

    def _has_numeric_dates(self, name: str) -> bool:
        return has_numeric_dates(self._first.column(name))

    def _scanned_for_order(
        self, batches: Iterable[Batch], times: list[str], order: DateOrder
    ) -> Iterator[Batch]:
        """Read as far as the order of the day and the month needs: a pipe only until it shows."""
        names = list(filter(self._has_numeric_dates, times))
        settings = self._settings
        needs_times = settings.joined or settings.order_by or isinstance(settings.mode, CountRows)
        for batch in batches:
            yield batch
            for name in names:
                order.see(batch.column(name))
            if order.conflict and needs_times:
                raise self._source.error(order.conflict)
            if order.conflict or (self._source.is_live and order.time_format):
                return

    def _note_counts(self) -> None:
        if name := count_column_of(self._first, self.fields):
            file, column = self._source.name, shlex.quote(name)
            self._source.note(caution("table_of_counts", file=file, column=column))

    def _select(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        settings = self._settings
        first_broken = None
        segments: Counter[str] = Counter()
        has_segments = any(each.stated("segments") for each in settings.requests)
        for batch in batches:
            for name, wanted in self._where:
                # Nobody can tell whether a broken row would have been selected.
                batch = batch.with_faults(batch.unreadable(name))
                broken = ~batch.faults.clear_of(len(batch))
                batch = batch.select(self._matches(batch, name, wanted) | broken)
            if settings.config is None:
                self._check_one_experiment(batch)
            self.has_matched |= len(batch) > len(batch.faults) and self.has_arms
            if batch.faults and first_broken is None and not settings.skip_invalid:
                row = min(batch.faults)
                first_broken = self._source.error(batch.faults[row], int(batch.lines[row]))
            if has_segments and len(segments) <= SAMPLE:
                segments.update(rows_by_label(batch, self.fields.segment))
            batch = self._prepared(batch)
            if len(batch):
                yield batch
        if self._where and self.is_whole and not self.has_matched:
            raise first_broken or self.no_match()
        if doubt := doubtful_segments(segments):
            self._source.note(doubt)

    def _matches(self, batch: Batch, name: str, wanted: str) -> Mask:
        column = batch.column(name)
        matches = column.where(lambda cell: _compared(cell) == wanted)
        if not self._settings.joined:
            return matches
        # A reward's row seldom repeats its assignment's columns, so the join must decide.
        unknown = column.empty() & batch.column(self.fields.arm).empty()
        self.has_foreign_rewards |= bool(unknown.any())
        return matches | unknown

    def _check_one_experiment(self, batch: Batch) -> None:
        codes, names = batch.column(self.fields.experiment).labels()
        for code, name in enumerate(names if len(batch) else ()):
            if not is_missing(name) and name != self.experiment:
                if self.experiment is not None:
                    line = int(batch.lines[(codes == code).argmax()])
                    raise self.several_experiments([self.experiment, name], line)
                self.experiment = name


def _head(source: OpenSource) -> list[Batch]:
    """Read up to the first batch that has columns, since broken rows say nothing of those."""
    head = []
    for batch in itertools.islice(source.batches, 20):
        head.append(batch)
        if batch.names():
            return head
    if not head:
        raise source.empty("the log has no rows")
    raise source.error(head[0].faults.get(0, "the row has no fields"), int(head[0].lines[0]))


def _compared(cell: Any) -> str:
    return "" if (value := respelt(cell)) is None else label(value)
