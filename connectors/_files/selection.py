"""Finding the user's columns in a log, and the rows of one experiment."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, replace
from typing import Any

from streaming_ci._errors import InvalidEvent
from streaming_ci._text import listing, quote
from streaming_ci._time import instant

from .._cells import is_empty, label
from .._fields import Fields, loosely, paths
from .batches import Batch, Broken, Table
from .source import Source

# Checked for order when there is no timestamp column, if they hold ISO dates.
_OTHER_TIME_COLUMNS = ("datetime", "date", "time")
_NO_COLUMN = "\0"


class Selection:
    """The batches of a log, cut down to the rows wanted, and the fields as this log spells them."""

    def __init__(
        self,
        source: Source,
        batches: Iterator[Batch],
        fields: Fields,
        where: Sequence[tuple[str, str]],
        needs_time: bool,
    ) -> None:
        self._source = source
        self.experiment: str | None = None
        # Broken rows say nothing of the columns, so look past batches that hold only those.
        head = []
        for batch in itertools.islice(filter(lambda batch: batch.lines, batches), 20):
            head.append(batch)
            if batch.names():
                break
        if not head:
            raise source.error("the log has no rows")
        self._first = head[-1]
        if not self._first.names():
            cause = getattr(next(head[0].records()), "cause", "the row has no fields")
            raise source.error(cause, head[0].lines[0])

        self.fields = self._resolve(fields, needs_time)
        self._where = [(self.require(name, "--where"), label(value)) for name, value in where]
        self.batches = self._select(itertools.chain(head, batches))

    def find(self, name: str) -> str | None:
        """The column of that name, whatever its case and spacing."""
        names = self._first.names()
        if name in names or not all(value is None for value in self._first.column(name)):
            return name
        alike = [each for each in names if loosely(each) == loosely(name)]
        if len(alike) > 1:
            raise self._source.error(f"{quote(name)} could be any of the columns {listing(alike)}")
        return alike[0] if alike else None

    def require(self, name: str, option: str) -> str:
        found = self.find(name)
        if found is None:
            raise self.missing(f"column {quote(name)}", f"name the right one with {option}")
        return found

    def missing(self, what: str, advice: str) -> InvalidEvent:
        found = paths(next(row for row in self._first.records() if row))
        return self._source.error(
            f"there is no {what}; the columns are {listing(found, 60)}; {advice}"
        )

    def _resolve(self, fields: Fields, needs_time: bool) -> Fields:
        # Where rewards come apart, the first records of a JSON log may lack any of the fields.
        every_row_alike = isinstance(self._first, Table) or not needs_time
        names = asdict(fields)
        del names["propensity_prefix"]
        for part, name in names.items():
            needed = part in ("arm", "reward") or name != getattr(Fields, part)
            if every_row_alike and (needed or (needs_time and part in ("id", "timestamp"))):
                names[part] = self.require(name, f"--{part}-column")
            else:
                names[part] = self.find(name) or name
        if not needs_time and fields.timestamp == Fields.timestamp:
            names["timestamp"] = self._time_column(names["timestamp"])
        return replace(fields, **names)

    def _time_column(self, usual: str) -> str:
        for name in filter(None, (usual, *map(self.find, _OTHER_TIME_COLUMNS))):
            value = next((each for each in self._first.column(name) if not is_empty(each)), None)
            if value is None or (
                name != usual and str(value).count("-") + str(value).count("/") < 2
            ):
                continue
            try:
                instant(value)
            except InvalidEvent:
                self._source.note(
                    f"The column {quote(name)} holds {quote(value)}, which is not an ISO or Unix "
                    "time, so the rows' order is not checked. It must be the order of assignment."
                )
                return _NO_COLUMN
            return name
        return usual

    def _select(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        matched = False
        for batch in batches:
            for name, wanted in self._where:
                batch = batch.select([each == wanted for each in _labels(batch.column(name))])
            self._check_one_experiment(batch)
            if batch.lines:
                matched = matched or any(type(row) is not Broken for row in batch.records())
                yield batch
        if self._where and not matched:
            name = self._where[0][0]
            wanted = " and ".join(f"{name}={value}" for name, value in self._where)
            values = listing(dict.fromkeys(_labels(self._first.column(name))), 8)
            raise self._source.error(f"no row has {wanted}; {quote(name)} holds {values}")

    def _check_one_experiment(self, batch: Batch) -> None:
        column = self.fields.experiment
        if isinstance(batch, Table) and column not in batch.columns:
            return
        for line, name in zip(batch.lines, _labels(batch.column(column)), strict=True):
            if name and name != self.experiment:
                if self.experiment is not None:
                    raise self._source.error(
                        f"the log holds several experiments ({quote(self.experiment)}, "
                        f"{quote(name)}); pick one with --where {column}=NAME",
                        line,
                    )
                self.experiment = name


def _labels(values: Sequence[Any]) -> list[str]:
    texts = [
        "" if value is None else value if type(value) is str else label(value) for value in values
    ]
    tidy = {text: label(text) for text in set(texts)}
    return [tidy[text] for text in texts]
