"""Finding the user's columns in a log, and the rows of one experiment."""

import contextlib
import itertools
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import asdict
from datetime import datetime
from typing import Any

from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.paths import flattened
from streaming_ci._base.text import is_empty, label, listing, quote
from streaming_ci._base.times import instant

from .._records import Fields, Naming, loosely
from .formats import Batch, Broken, Table, read_batches
from .options import Among, ReadOptions
from .source import Source

# Checked for order when there is no timestamp column, if they hold ISO dates.
_OTHER_TIME_COLUMNS = ("datetime", "date", "time")
_OTHER_EXPERIMENT_COLUMNS = ("experiment_id", "experiment_name")
# These may be anything, such as a duration or a sign-up date, so they only earn a note.
_MAYBE_ORDER = re.compile(r"t|ts|step|round|\w+_at|\w*(time|timestamp|date)(_\w+)?")
_NO_COLUMN = "\0"


class Selection:
    """The batches of a log, cut down to the rows wanted, and the fields as this log spells them."""

    def __init__(self, source: Source, naming: Naming, options: ReadOptions, whole: bool) -> None:
        """A file that is not the `whole` log may have only some kinds of event."""
        self._source, self._options, self._whole = source, options, whole
        batches = read_batches(source, naming.fields)
        # Rewards that --where could not judge were let through, those of other rows among them.
        self.has_foreign_rewards = False
        self.experiment: str | None = None
        # Broken rows say nothing of the columns, so look past batches that hold only those.
        head = []
        for batch in itertools.islice(filter(lambda batch: batch.lines, batches), 20):
            head.append(batch)
            if batch.names():
                break
        if not head:
            raise source.empty("the log has no rows")
        self._first = head[-1]
        if not self._first.names():
            cause = getattr(next(head[0].records()), "cause", "the row has no fields")
            raise source.error(cause, head[0].lines[0])

        self.naming = naming.with_fields(**self._resolve(naming.fields))
        self.fields = self.naming.fields
        self.has_arms = whole or self.find(self.fields.arm) is not None
        self._where = [
            (self.require(name, "--where"), label(value))
            for name, value in options.where
            if self.has_arms or self.find(name)
        ]
        self.batches = self._select(itertools.chain(head, batches))

    def find(self, name: str) -> str | None:
        """The column of that name, whatever its case and spacing."""
        names = self._first.names()
        nested = () if isinstance(self._first, Table) else self._first.column(name)
        if name in names or any(value is not None for value in nested):
            return name
        alike = [each for each in names if loosely(each) == loosely(name)]
        if len(alike) > 1:
            raise self._source.error(f"{quote(name)} could be any of the columns {listing(alike)}")
        return alike[0] if alike else None

    def context(self, arms: Collection[str]) -> dict[str, Any]:
        """The settings for the policies and the segments that the first rows have."""
        fields, first = self.fields, self._first
        names = [
            name
            for each in first.column(fields.policies)[:1]
            if isinstance(each, dict)
            for name in each
        ]
        for column in first.names():
            cells = first.column(column)[:1000] if column.startswith(fields.policy_prefix) else ()
            # A column such as policy_version holds no arms.
            if any(each in arms or each.startswith(("[", "{")) for each in _labels(cells)):
                names.append(column.removeprefix(fields.policy_prefix))
        return {"policies": names, "segments": self.find(fields.segment) is not None}

    def spelling(self, name: str) -> str:
        return self.find(name) or name

    def require(self, name: str, option: str) -> str:
        found = self.find(name)
        if found is None:
            raise self.missing(f"column {quote(name)}", f"name the right one with {option}")
        return found

    def missing(self, what: str, advice: str) -> InvalidEvent:
        found = flattened(next(row for row in self._first.records() if row))
        return self._source.error(
            f"there is no {what}; the columns are {listing(found, 60)}; {advice}"
        )

    def contents(self) -> str:
        """For a message: the experiments that its first rows name, or else their columns."""
        names = set(_labels(self._first.column(self.fields.experiment))) - {""}
        found = f"names {listing(sorted(names), 8)}" if names else "names no experiment"
        if self.find(self.fields.arm) is None:
            found = f"has no {quote(self.fields.arm)} among {listing(self._first.names(), 12)}"
        return f"{self._source.name} {found}"

    def several_experiments(self, names: Iterable[str], line: int | None = None) -> InvalidEvent:
        return self._source.error(
            f"the log holds several experiments ({listing(names)}); pick one with --where "
            f"{self.fields.experiment}=NAME",
            line,
        )

    def _resolve(self, fields: Fields) -> dict[str, str]:
        options, is_table = self._options, isinstance(self._first, Table)
        needed = {"timestamp"} if options.joined else set()
        if self._whole:
            needed |= {"arm"} if options.unit else {"arm", "reward", *["id"] * options.joined}
        names = asdict(fields)
        del names["propensity_prefix"], names["policy_prefix"]
        for part, name in names.items():
            # The first records of a JSON log may lack what comes apart, or what has a default.
            optional = options.joined or (part == "reward" and options.default_reward is not None)
            named = self._whole and name != getattr(Fields, part)
            if not name and part not in needed:
                names[part] = _NO_COLUMN
            elif (part in needed or named) and (is_table or not optional):
                names[part] = self.require(name, f"--{part}-column")
            else:
                names[part] = self.find(name) or name
        if fields.experiment == Fields.experiment:
            others = map(self.find, (fields.experiment, *_OTHER_EXPERIMENT_COLUMNS))
            names["experiment"] = next(filter(None, others), fields.experiment)
        if not options.joined and fields.timestamp == Fields.timestamp:
            names["timestamp"] = self._time_column(names["timestamp"])
            if not (options.order_by or options.keep_order or self.find(names["timestamp"])):
                self._note_disorder()
        return names

    def _note_disorder(self) -> None:
        for name in self._first.names():
            if _MAYBE_ORDER.fullmatch(loosely(name)):
                with contextlib.suppress(InvalidEvent):
                    times = list(map(instant, self._first.column(name)[:1000]))
                    if times != sorted(times):
                        self._source.note(
                            f"The column {quote(name)} runs backwards. Rows are read as they "
                            f"stand; if it gives the order of assignment, pass --order-by {name}."
                        )

    def _as_time(self, value: Any) -> Any:
        try:
            return datetime.strptime(value.strip(), self._options.time_format or "")
        except (AttributeError, ValueError, re.error):
            return value

    def _time_column(self, usual: str) -> str:
        for name in filter(None, (usual, *map(self.find, _OTHER_TIME_COLUMNS))):
            value = next((each for each in self._first.column(name) if not is_empty(each)), None)
            if value is None or (
                name != usual and str(value).count("-") + str(value).count("/") < 2
            ):
                continue
            try:
                instant(self._as_time(value))
            except InvalidEvent:
                self._source.note(
                    f"The column {quote(name)} holds {quote(value)}, which is not an ISO or Unix "
                    "time, so the rows' order is not checked. --time-format says how to read it."
                )
                return _NO_COLUMN
            return name
        return usual

    def _select(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        matched = False
        for batch in batches:
            for name, wanted in self._where:
                batch = batch.select(self._matches(batch, name, wanted))
            if self._options.time_format:
                for column in {self.fields.timestamp, self._options.order_by}:
                    if column and (found := self.find(column)):
                        batch.convert(found, self._as_time)
            if self._options.among is None:
                self._check_one_experiment(batch)
            elif self._options.unit is None:
                batch = batch.select(self._are_own(batch, self._options.among))
            if batch.lines:
                matched = matched or any(type(row) is not Broken for row in batch.records())
                yield batch
        if self._where and self._whole and not matched:
            name = self._where[0][0]
            wanted = " and ".join(f"{name}={value}" for name, value in self._where)
            values = listing(dict.fromkeys(_labels(self._first.column(name))), 8)
            raise self._source.error(f"no row has {wanted}; {quote(name)} holds {values}")

    def _matches(self, batch: Batch, name: str, wanted: str) -> list[bool]:
        values = _labels(batch.column(name))
        if not self._options.joined:
            return [value == wanted for value in values]
        # A reward's row seldom repeats its assignment's columns, so the join must decide.
        arms = batch.column(self.fields.arm)
        unknown = [not value and is_empty(arm) for value, arm in zip(values, arms, strict=True)]
        self.has_foreign_rewards |= any(unknown)
        return [value == wanted or kept for value, kept in zip(values, unknown, strict=True)]

    def _are_own(self, batch: Batch, among: Among) -> list[bool]:
        """Rows that name no experiment are kept if they may be this one's, or must be refused."""
        fields = self.fields
        names = _labels(batch.column(fields.experiment))
        rows = zip(names, batch.column(fields.arm), batch.column(fields.reward), strict=True)
        self.has_foreign_rewards |= not (among.alone or all(names))
        takes_rewards = self._options.joined
        return [
            name == among.name
            if name
            else not (among.shares_actions and is_empty(arm))
            or (takes_rewards and not is_empty(reward))
            for name, arm, reward in rows
        ]

    def _check_one_experiment(self, batch: Batch) -> None:
        column = self.fields.experiment
        if isinstance(batch, Table) and column not in batch.columns:
            return
        for line, name in zip(batch.lines, _labels(batch.column(column)), strict=True):
            if name and name != self.experiment:
                if self.experiment is not None:
                    raise self.several_experiments([self.experiment, name], line)
                self.experiment = name


def _labels(values: Sequence[Any]) -> list[str]:
    texts = [
        "" if value is None else value if type(value) is str else label(value) for value in values
    ]
    tidy = {text: label(text) for text in set(texts)}
    return [tidy[text] for text in texts]
