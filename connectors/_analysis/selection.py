"""Finding the user's columns in a source, and the rows that `--where` asks for."""

import contextlib
import itertools
import re
import shlex
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from streaming_ci._base.arrays import Mask
from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.text import is_missing, label, listing, quote
from streaming_ci._base.times import instant

from .._batches import (
    NO_COLUMN,
    PATH_NAMES,
    Batch,
    Fields,
    OpenSource,
    Spelling,
    as_vector,
    loosely,
)
from .._reading import UNIX, read_times, respelt
from .count_rows import count_column_of
from .header import Header
from .settings import Settings

# Checked for order when there is no timestamp column, if they hold ISO dates.
_OTHER_TIME_COLUMNS = ("datetime", "date", "time")
_OTHER_EXPERIMENT_COLUMNS = ("experiment_id", "experiment_name")
# These may be anything, such as a duration or a sign-up date, so they only earn a note.
_MAYBE_ORDER = re.compile(r"t|ts|step|round|\w+_at|\w*(time|timestamp|date)(_\w+)?")
_NO_POLICIES = ("version", "id")  # as in policy_version, whose numbers may look like arms
SAMPLE = 1000


class Selection:
    """A source's batches, cut down to the rows wanted, and the fields as it spells them."""

    def __init__(
        self, source: OpenSource, given: Spelling, settings: Settings, whole: bool
    ) -> None:
        """A source that is not the `whole` log may have only some kinds of event."""
        self._source, self._settings, self._whole = source, settings, whole
        # Rewards that --where could not judge were let through, those of other rows among them.
        self.has_foreign_rewards = False
        self.has_matched = False
        self.experiment: str | None = None
        self.lacking: dict[str, InvalidEvent] = {}  # columns that the user named, by their parts

        head = _head(source)
        self._first = head[-1]
        self.header = header = Header(source, self._first, given)
        self.is_table = self._first.is_table
        self.fields = replace(given.fields, **self._resolve(given.fields))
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
            source.note(
                f"{source.name} looks like a {header.preset} export, in which a user gets another "
                f'id at login. To link those ids, give its source preset = "{header.preset}", or '
                "an alias.",
                "no_alias",
            )
        self.batches = self._select(itertools.chain(head, source.batches))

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

    def _resolve(self, fields: Fields) -> dict[str, str]:
        settings = self._settings
        by_unit = settings.unit
        needed = {"timestamp"} if settings.joined else set()
        if self._whole:
            needed |= {"arm"} if by_unit else {"arm", "reward", *["id"] * settings.joined}
        elif not (settings.config or settings.joined or by_unit) and self.header.find(fields.arm):
            needed.add("reward")
        names = {part: getattr(fields, part) for part in PATH_NAMES}
        for part, name in names.items():
            # The first records of a JSON log may lack what comes apart, or what has a default.
            optional = settings.joined or (part == "reward" and settings.fills_rewards)
            named = settings.config is None and name != getattr(Fields, part)
            checked = self.is_table or not optional
            if not name and part not in needed:
                names[part] = NO_COLUMN
            elif checked and (part in needed or (named and self._whole)):
                names[part] = self.header.require(name, f"--{part}-column")
            else:
                names[part] = self.header.find(name) or name
                if checked and named and self.header.find(name) is None:
                    self.lacking[part] = self.header.lacks(name, f"--{part}-column")
        names |= settings.mode.columns(self.header, fields)
        if fields.experiment == Fields.experiment:
            others = map(self.header.find, (fields.experiment, *_OTHER_EXPERIMENT_COLUMNS))
            names["experiment"] = next(filter(None, others), fields.experiment)
        if "timestamp" not in needed and fields.timestamp == Fields.timestamp:
            names["timestamp"] = self._time_column(names["timestamp"], fields)
            if not (
                settings.order_by or settings.keep_order or self.header.find(names["timestamp"])
            ):
                self._note_disorder()
        return names

    def _note_counts(self) -> None:
        if name := count_column_of(self._first, self.fields):
            self._source.note(
                f"{self._source.name} looks like a table of counts by time and arm, but each row "
                f"was taken as one event. Pass --count-column {shlex.quote(name)}, or "
                "--count-column '' if it is not one.",
                "table_of_counts",
            )

    def _note_disorder(self) -> None:
        for name in self._first.names():
            if _MAYBE_ORDER.fullmatch(loosely(name)):
                with contextlib.suppress(InvalidEvent):
                    times = list(map(instant, self._first.column(name).values(0, SAMPLE)))
                    if times != sorted(times):
                        self._source.note(
                            f"The column {quote(name)} runs backwards. Rows are read as they "
                            f"stand; if it gives the order of assignment, pass --order-by {name}.",
                            "uncertain_order",
                        )

    def _time_column(self, usual: str, fields: Fields) -> str:
        for name in filter(None, (usual, *map(self.header.find, _OTHER_TIME_COLUMNS))):
            column = self._first.column(name)
            first = column.take(np.flatnonzero(~column.empty())[:1])
            times = read_times(first, fields)
            if not len(first) or (name != usual and times.forms[0] == UNIX):
                continue
            if times.faults:
                value = first.cell(0)
                if name != usual and str(value).count("-") + str(value).count("/") < 2:
                    continue
                self._source.note(
                    f"The column {quote(name)} holds {quote(value)}, which is not an ISO or Unix "
                    "time, so the rows' order is not checked. --time-format says how to read it.",
                    "uncertain_order",
                )
                return NO_COLUMN
            return name
        return usual

    def _select(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        settings = self._settings
        for batch in batches:
            for name, wanted in self._where:
                # Nobody can tell whether a broken row would have been selected.
                broken = ~batch.faults.clear_of(len(batch))
                batch = batch.select(self._matches(batch, name, wanted) | broken)
            if settings.config is None:
                self._check_one_experiment(batch)
            batch = self._prepared(batch)
            self.has_matched |= len(batch) > len(batch.faults) and self.has_arms
            if len(batch):
                yield batch
        if self._where and self._whole and not self.has_matched:
            raise self.no_match()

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
