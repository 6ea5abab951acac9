"""Learning a source's arms, and how it gives their probabilities, from its own rows."""

import contextlib
import itertools
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from typing import Any, Literal

import numpy as np

from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.limits import LEAST_SUM, MAX_ARMS
from streaming_ci._base.text import is_empty, is_missing, label, listing, quote

from .._batches import Batch, Faults, OpenSource, as_vector, loosely
from .._reading import SURELY, decimal_mark_of, numbers
from .header import SAMPLE
from .labels import doubtful_arms, rows_by_label
from .selection import Selection
from .settings import Settings
from .spool import spooled

_MOST_STRAYS = 8
_NEARLY_ONE = 0.011  # so that rounding to two digits passes


class ArmDetection:
    """Reads as far as it must. `batches` then starts again from the first row.

    Where columns or a mapping name the arms, the first rows will do, and `named_in` tells of those
    that join later. Otherwise only the whole source tells them, unless the user has listed them.
    """

    def __init__(self, source: OpenSource, selection: Selection, settings: Settings) -> None:
        self._source, self._selection, self._fields = source, selection, selection.fields
        self._given, self._settings = settings.arms, settings
        self._baseline = settings.requests[0].stated("baseline")
        self.form: Literal["columns", "mapping", "ranking", "list", "chosen", "split"] | None = None
        self.columns: dict[str, str] = {}
        self.decimal_mark, self.lacks_propensities = ".", False
        self._strays: set[str] = set()  # columns that only look like an arm's
        self._named: list[str] = []
        self._length = 0
        self._seen: set[str] = set()
        self._rows: Counter[str] = Counter()  # of each label
        self.batches = itertools.chain(spooled(self._read()), selection.batches)
        if self.form is None and selection.has_matched and settings.config is None:
            raise self.no_propensities()
        self.arms: list[str] = list(self._given or self._arms())

    def named_in(self, batch: Batch, row: int) -> list[str]:
        """The arms that a row gives a probability, unless the user has listed the arms."""
        if self._given:
            return []
        with contextlib.suppress(InvalidEvent):
            vector = as_vector(batch.column(self._fields.propensities).cell(row))
            if isinstance(vector, dict):
                return [label(arm) for arm, each in vector.items() if not is_empty(each)]
        if self.form != "columns":
            return []
        spelt, record = {name: arm for arm, name in self.columns.items()}, batch.record(row)
        found = {
            arm: name
            for arm, name in self._prefixed(record).items()
            if not is_missing(record[name])
        }
        self.columns |= {arm: name for arm, name in found.items() if name not in spelt}
        return [spelt.get(name, arm) for arm, name in found.items()]

    def no_propensities(self) -> InvalidEvent:
        fields = self._fields
        return self._selection.header.missing(
            f"propensity: no {fields.propensity_prefix}<arm> columns, {fields.propensities!r} or "
            f"{fields.propensity!r}",
            "if the traffic was split by a flag, say how, as --split even or --split a=90,b=10, or "
            "as split in the config. If the probabilities are there, name them with "
            "--propensity-prefix, --propensities-column or --propensity-column. "
            "Without the probabilities that the arms were drawn with, a bandit's bias cannot be "
            "corrected, so there is no final interval and no winner: log them with each "
            "assignment. For this log, give each period's weights with --period-weights, or take "
            "the arms' anytime intervals alone with --no-propensities",
        )

    def _read(self) -> Iterator[Batch]:
        for batch in self._selection.batches:
            yield batch
            if self.form is None:
                self._find_form(batch)
            if self._settings.config or not self._selection.has_arms or self._knows_enough(batch):
                return
            self._collect(batch)

    def _knows_enough(self, batch: Batch) -> bool:
        if self.form is None or self._given:
            return self.form is not None
        for row in range(len(batch) if self.form in ("columns", "mapping") else 0):
            if len(self._named) > 1 and (self._baseline is None or self._baseline in self._named):
                return True
            self._named = list(dict.fromkeys([*self._named, *self.named_in(batch, row)]))
            self._check_count(len(self._named))
        return False

    def _find_form(self, batch: Batch) -> None:
        fields, only_chosen = self._fields, self._selection.spelling.only_chosen
        logged = any(
            not batch.column(each).is_absent or each in batch.names()
            for each in (fields.propensities, fields.propensity)
        )
        prefixed, spelling = self._prefixed(batch.names()), self._selection.spelling
        needed = self._selection.has_arms and self._settings.needs_propensities
        self.lacks_propensities = batch.is_table and needed and not (logged or prefixed)
        if self.lacks_propensities and not self._settings.config:  # else it may be of no concern
            raise self.no_propensities()
        numeric = [fields.reward, fields.propensity, *prefixed.values()]
        for each in self._settings.config.experiments.values() if self._settings.config else ():
            numeric += [path for path in spelling.reward_paths(each.design) if path not in numeric]
        cells = [cell for name in numeric for cell in batch.column(name).values(0, SAMPLE)]
        self.decimal_mark = decimal_mark_of(cells) or self._source.usual_decimal_mark
        if spelling.decimal_mark.endswith(SURELY):
            self.decimal_mark = spelling.decimal_mark

        vector = None if only_chosen else self._first_value(batch, fields.propensities)
        if vector is None and not only_chosen and (columns := self._propensity_columns(batch)):
            self.form, self.columns, self._named = "columns", columns, list(columns)
        elif isinstance(vector, dict):
            self.form = "ranking" if self._source.usually_contextual else "mapping"
            self._named = [label(arm) for arm, each in vector.items() if each is not None]
        elif isinstance(vector, list):
            self.form, self._length = "list", len(vector)
        elif vector is not None or self._first_value(batch, fields.propensity) is not None:
            self.form = "chosen"
        elif self._selection.has_arms and not needed:
            self.form = "split"

    def _first_value(self, batch: Batch, name: str) -> Any:
        """A list or a mapping, if any of the first is one."""
        column, faults = batch.column(name), Faults()
        values = column.take(np.flatnonzero(~column.empty())[:SAMPLE]).apply(as_vector, faults)[1]
        readable = [each for each in values if each is not None]
        if faults and not readable:  # one bad cell is reported with its line, when its row is read
            raise self._source.error(f"the column {name!r} cannot be read: {faults[0]}")
        return max(readable, key=lambda each: isinstance(each, list | dict), default=None)

    def _prefixed(self, names: Iterable[str]) -> dict[str, str]:
        """Each `p_<arm>` column, by the arm as the header spells it."""
        prefix = self._fields.propensity_prefix
        taken = {self._fields.arm, self._fields.reward, self._fields.propensity, *self._strays}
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
            if arm and not batch.column(name).missing().all()
        }
        self._check_count(len(columns))
        # A header in other letter case should not rename the arms, so the rows' spelling wins.
        pulled = self._given or sorted(rows_by_label(batch, self._fields.arm))
        spelling = {loosely(arm): arm for arm in pulled if arm not in columns}
        columns = {
            arm if arm in pulled else spelling.pop(loosely(arm), arm): name
            for arm, name in columns.items()
        }
        unrelated = pulled and not columns.keys() & pulled
        if len(columns) < 2 or (unrelated and self._selection.header.find(self._fields.propensity)):
            return {}
        self._strays = self._find_strays(
            batch, columns, [name for arm, name in columns.items() if arm not in pulled]
        )
        return {arm: name for arm, name in columns.items() if name not in self._strays}

    def _find_strays(self, batch: Batch, columns: dict[str, str], unpulled: list[str]) -> set[str]:
        """The fewest columns such as p_value without which the others sum to 1."""
        if not 0 < len(unpulled) <= _MOST_STRAYS:
            return set()
        head, values = batch.take(np.arange(min(len(batch), SAMPLE))), {}
        for name in columns.values():
            found, given, _ = numbers(head.column(name), name, self.decimal_mark)
            values[name] = np.where(given, found, 0.0)
        for slack in (1.0 - LEAST_SUM, _NEARLY_ONE):
            for count in range(len(unpulled) + 1):
                for strays in itertools.combinations(unpulled, count):
                    totals = np.sum(
                        [each for name, each in values.items() if name not in strays], axis=0
                    )
                    if np.sum(abs(totals - 1.0) <= slack) > 0.9 * np.count_nonzero(totals):
                        return set(strays)
        return set()

    def _collect(self, batch: Batch) -> None:
        if self.form == "chosen":
            # Nothing else lists the arms, so a total must not become one.
            chosen = numbers(batch.column(self._fields.propensity), "", self.decimal_mark).values
            batch = batch.select((chosen > 0) & (chosen <= 1)) if (chosen > 0).any() else batch
        # --arms can still name an arm that looks like a missing label.
        for arm, count in rows_by_label(batch, self._fields.arm).items():
            if arm == "None" or not is_missing(arm):
                self._seen.add(arm)
                self._rows[arm] += count
        if self.form == "ranking":
            self._seen.update(batch.column(self._fields.propensities).names())
        self._check_count(len(self._seen))

    def _check_count(self, count: int) -> None:
        if count > MAX_ARMS:
            raise self._source.error(
                f"the log has more than {MAX_ARMS:,} arms, which is the limit; "
                "is --arm-column the right column?"
            )

    def _check_labels(self) -> None:
        """Nothing but the rows lists the arms, so a slip in one row makes another arm."""
        if not self._seen and self._selection.is_whole and not self._settings.where:
            raise self._source.error(
                f"the column {quote(self._fields.arm)} is empty in every row; name the column of "
                "the arms with --arm-column"
            )
        if doubt := doubtful_arms(self._rows, has_split=self.form == "split"):
            self._source.note(doubt)

    def _arms(self) -> list[str]:
        if self.form in ("columns", "mapping", None):
            return self._named
        seen = in_label_order(self._seen)
        spellings = Counter(map(loosely, seen))
        if alike := [arm for arm in seen if spellings[loosely(arm)] > 1]:
            raise self._source.error(
                f"the arms {listing(alike)} differ only in case or spacing; spell each one way, or "
                "list them all with --arms if they do differ"
            )
        if self.form != "list":
            self._check_labels()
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


def in_label_order(arms: Collection[str]) -> list[str]:
    numbered = all(arm.removeprefix("-").isdecimal() for arm in arms)
    return sorted(arms, key=int) if numbered else sorted(arms)
