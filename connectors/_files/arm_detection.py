"""Learning a log's arms, and how it gives their probabilities, from the log itself."""

import contextlib
import itertools
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any, Literal

from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.limits import MAX_ARMS
from streaming_ci._base.paths import Record, getter
from streaming_ci._base.text import is_empty, is_missing, label, listing

from .._records import SURELY, Sparse, decimal_mark_of, loosely, number, parse_vector
from .formats import Batch, Table
from .options import ReadOptions
from .selection import Selection
from .source import Source
from .spool import spooled


class ArmDetection:
    """Reads as far as it must. `batches` then starts again from the first row.

    Where columns or a mapping name the arms, the first rows will do, and `named_in` tells of those
    that join later. Otherwise only the whole log tells them, unless the user has listed them.
    """

    def __init__(
        self, source: Source, selection: Selection, settings: dict[str, Any], options: ReadOptions
    ) -> None:
        self._source, self._selection, self._fields = source, selection, selection.fields
        self._given, self._options = settings.get("arms"), options
        self._baseline = settings.get("baseline")
        self.form: Literal["columns", "mapping", "sparse", "list", "chosen"] | None = None
        self.columns: dict[str, str] = {}
        self.decimal_mark = "."
        self._named: list[str] = []
        self._length = 0
        self._seen: set[str] = set()
        self.batches = itertools.chain(spooled(self._read()), selection.batches)
        if self.form is None and selection.has_arms and options.among is None:
            raise self.no_propensities()
        self.arms: list[str] = list(self._given or self._arms())

    def named_in(self, record: Record) -> list[str]:
        """The arms that a row gives a probability, unless the user has listed the arms."""
        if self._given:
            return []
        vector = getter(self._fields.propensities)(record)
        vector = parse_vector(vector) if isinstance(vector, str) else vector
        if isinstance(vector, dict):
            return [label(arm) for arm, each in vector.items() if not is_empty(each)]
        if self.form != "columns":
            return []
        spelt = {name: arm for arm, name in self.columns.items()}
        found = {
            arm: name for arm, name in self._prefixed(record).items() if not is_empty(record[name])
        }
        self.columns |= {arm: name for arm, name in found.items() if name not in spelt}
        return [spelt.get(name, arm) for arm, name in found.items()]

    def _read(self) -> Iterator[Batch]:
        for batch in self._selection.batches:
            yield batch
            if self.form is None:
                self._find_form(batch)
            if self._options.among or not self._selection.has_arms or self._knows_enough(batch):
                return
            self._collect(batch)

    def _knows_enough(self, batch: Batch) -> bool:
        if self.form is None or self._given:
            return self.form is not None
        if self.form not in ("columns", "mapping"):
            return False
        for record in batch.records():
            if len(self._named) > 1 and (self._baseline is None or self._baseline in self._named):
                return True
            with contextlib.suppress(InvalidEvent):
                self._named = list(dict.fromkeys([*self._named, *self.named_in(record)]))
            self._check_count(len(self._named))
        return False

    def _find_form(self, batch: Batch) -> None:
        fields = self._fields
        only_chosen = self._options.only_chosen
        columns = {} if only_chosen else self._propensity_columns(batch)
        if (
            isinstance(batch, Table)
            and self._selection.has_arms
            and not (
                columns or any(map(self._selection.find, (fields.propensities, fields.propensity)))
            )
            and not self._prefixed(batch.names())
        ):
            raise self.no_propensities()
        vectors = [] if only_chosen else self._values(batch, fields.propensities)
        if columns and not vectors:
            self.form, self.columns, self._named = "columns", columns, list(columns)
            cells = [cell for name in columns.values() for cell in batch.column(name)[:1000]]
        elif cells := vectors or self._values(batch, fields.propensity):
            if isinstance(cells[0], dict):
                self.form = "sparse" if isinstance(cells[0], Sparse) else "mapping"
                self._named = [label(arm) for arm, each in cells[0].items() if each is not None]
            elif isinstance(cells[0], list):
                self.form, self._length = "list", len(cells[0])
            else:
                self.form = "chosen"
        cells += batch.column(fields.reward)[:1000]
        told = self._options.decimal_mark
        usual = self._source.usual_decimal_mark
        self.decimal_mark = told + SURELY if told else decimal_mark_of(cells) or usual

    def _values(self, batch: Batch, name: str) -> list[Any]:
        values, failure = [], None
        for value in itertools.islice(itertools.filterfalse(is_empty, batch.column(name)), 1000):
            try:
                values.append((isinstance(value, str) and parse_vector(value)) or value)
            except InvalidEvent as error:
                failure = error  # one bad cell is reported with its line, when its row is read
        if failure and not values:
            raise self._source.error(f"the column {name!r} cannot be read: {failure}")
        return values

    def _prefixed(self, names: Iterable[str]) -> dict[str, str]:
        """Each `p_<arm>` column, by the arm as the header spells it."""
        prefix = self._fields.propensity_prefix
        taken = {self._fields.arm, self._fields.reward, self._fields.propensity}
        return {
            label(name.strip()[len(prefix) :]): name
            for name in names
            if loosely(name).startswith(loosely(prefix)) and name not in taken
        }

    def _propensity_columns(self, batch: Batch) -> dict[str, str]:
        # A column that is empty throughout belongs to another experiment in the same file.
        columns = {
            arm: name
            for arm, name in self._prefixed(batch.names()).items()
            if arm and not all(map(is_empty, batch.column(name)))
        }
        self._check_count(len(columns))
        # A header in other letter case should not rename the arms, so the rows' spelling wins.
        pulled = self._given or sorted(self._pulled(batch))
        spelling = {loosely(arm): arm for arm in pulled if arm not in columns}
        columns = {
            arm if arm in pulled else spelling.pop(loosely(arm), arm): name
            for arm, name in columns.items()
        }
        unrelated = pulled and not columns.keys() & pulled
        if len(columns) < 2 or (unrelated and self._selection.find(self._fields.propensity)):
            return {}
        return columns

    def _pulled(self, batch: Batch) -> set[str]:
        values = {
            each for each in batch.column(self._fields.arm) if isinstance(each, str | int | float)
        }
        return set(map(label, values)) - {""}

    def _collect(self, batch: Batch) -> None:
        # --arms can still name an arm that looks like a missing label.
        new = {
            arm for arm in self._pulled(batch) - self._seen if arm == "None" or not is_missing(arm)
        }
        if self.form == "chosen" and new:
            # Nothing else lists the arms, so a second header or a total must not become one.
            rows = zip(*map(batch.column, (self._fields.arm, self._fields.propensity)), strict=True)
            new &= {label(arm) for arm, chosen in rows if self._is_probability(chosen)}
        self._seen |= new
        if self.form == "sparse":
            self._seen.update(*filter(None, batch.column(self._fields.propensities)))
        self._check_count(len(self._seen))

    def _is_probability(self, cell: Any) -> bool:
        try:
            value = number("", cell, self.decimal_mark) if isinstance(cell, str) else cell
        except InvalidEvent:
            return False
        return isinstance(value, int | float) and 0 < value <= 1

    def _check_count(self, count: int) -> None:
        if count > MAX_ARMS:
            raise self._source.error(
                f"the log has more than {MAX_ARMS:,} arms, which is the limit; "
                "is --arm-column the right column?"
            )

    def _arms(self) -> list[str]:
        if self.form in ("columns", "mapping", None):
            return self._named
        numbered = all(arm.removeprefix("-").isdecimal() for arm in self._seen)
        seen = sorted(self._seen, key=int) if numbered else sorted(self._seen)
        spellings = Counter(map(loosely, seen))
        if alike := [arm for arm in seen if spellings[loosely(arm)] > 1]:
            raise self._source.error(
                f"the arms {listing(alike)} differ only in case or spacing; spell each one way, or "
                "list them all with --arms if they do differ"
            )
        if self.form != "list":
            return seen
        # A list names no arms. Numbered ones must be its positions, from 0 or from 1.
        ranges = [[str(first + place) for place in range(self._length)] for first in (0, 1)]
        fitting = [arms for arms in ranges if self._seen <= set(arms)]
        if len(fitting) != 1:
            raise self._source.error(
                "propensities are a list, which does not say which arm each belongs to; "
                f"give the arms in that order with --arms (the log has {listing(seen)})"
            )
        return fitting[0]

    def no_propensities(self) -> InvalidEvent:
        fields = self._fields
        return self._selection.missing(
            f"propensity: no {fields.propensity_prefix}<arm> columns, {fields.propensities!r} or "
            f"{fields.propensity!r}",
            "name yours with --propensity-prefix, --propensities-column or --propensity-column",
        )
