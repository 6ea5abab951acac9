"""What a sample of an export shows: its fields, its experiments and what users do in it."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import PurePath

import numpy as np

from streaming_ci._base.arrays import Floats, Mask
from streaming_ci._base.text import is_missing

from .._addressing import is_no_arm
from .._batches import Batch, EmptyLog, Fields, Spelling, in_words, loosely, to_list
from .._config import PRESETS, load_config, preset_for
from .._reading import Records
from .formats import read_batches
from .open_file import OpenFile
from .parts import Part

_ROWS = 200_000  # of each source
# The usual names of each column, the likeliest first.
_COLUMNS = {
    "unit": "user_id userid user customer_id customer visitor_id anonymous_id device_id",
    "arm": "arm variant variation variant_id variation_id version treatment group bucket",
    "experiment": "experiment experiment_id experiment_name",
    "timestamp": r"timestamp datetime time ts \w+_at date",
    "event": "event event_name event_type action",
}
_AMOUNTS = "revenue", "total", "value", "amount", "price"


@dataclass
class Actions:
    """Those of one kind."""

    count: int = 0
    amounts: dict[str, list[Floats]] = field(default_factory=lambda: defaultdict(list))

    @property
    def value(self) -> tuple[str, Floats] | None:
        """A field in which every one of them has an amount, and those amounts."""
        for path, parts in self.amounts.items():
            if ((found := np.concatenate(parts)) >= 0).all() and 0 < found.max(initial=0) < np.inf:
                return path, found
        return None


class Survey:
    """Of one source. `table` is its `[sources]` table, and `event` says an action's kind."""

    def __init__(self, name: str, parts: Sequence[Part], note: Callable[[str], None]) -> None:
        self.name, self.table, self.event = name, dict[str, str](), ""
        self.columns: list[str] = []
        self.first_arms: defaultdict[str, dict[str, str]] = defaultdict(dict)  # by experiment, unit
        self.actions: defaultdict[str, Actions] = defaultdict(Actions)
        self.has_propensities, self.rows, self._read = False, 0, [0]
        for part in parts:
            if self.rows < _ROWS:
                self._sample(part, note)
        size = sum(each.size or 0 for each in parts)
        self.share_read = 1.0 if self.rows < _ROWS else min(sum(self._read) / max(size, 1), 1.0)

    def arms(self, experiment: str) -> Counter[str]:
        """How many units each has."""
        return Counter(self.first_arms[experiment].values())

    def _sample(self, part: Part, note: Callable[[str], None]) -> None:
        def progress(position: int) -> None:
            self._read[-1] = position

        self._read.append(0)
        with part.open() as stream:
            try:
                file = OpenFile(part.name, stream, in_words(note), progress)
                for batch in read_batches(file, Fields()):
                    if batch.names():
                        self._see(batch)
                    if self.rows >= _ROWS:
                        return
            except EmptyLog as error:
                note(f"{error}.")

    def _see(self, batch: Batch) -> None:
        if not self.columns:
            self._spelling = self._find_fields(batch.names())
        spelling, self.rows = self._spelling, self.rows + len(batch)
        records, fields = Records(batch, spelling), spelling.fields
        self.has_propensities |= bool(records.has_propensities.any())
        rows = np.flatnonzero(records.has_arm)
        units = (to_list(records.ids(path).take(rows).values) for path in spelling.unit_paths(""))
        names, arms = (
            _labels(records, path, records.has_arm) for path in (fields.experiment, fields.arm)
        )
        for name, arm, unit, alias in zip(names, arms, *units, strict=True):
            if (unit or alias) and not (spelling.exposure and is_no_arm(arm)):
                self.first_arms[name].setdefault(unit or alias, arm)

        is_action, parent = ~records.has_arm, fields.arm[: fields.arm.rfind(".") + 1]
        kinds = np.array(_labels(records, self.event, is_action), object)
        paths = [parent + each for each in _AMOUNTS]
        amounts = {path: records.numbers(path, path).values[is_action] for path in paths}
        for kind, count in Counter(kinds.tolist()).most_common(100):
            self.actions[kind].count += count
            for path, values in amounts.items():
                self.actions[kind].amounts[path].append(values[kinds == kind])

    def _find_fields(self, columns: list[str]) -> Spelling:
        self.columns = columns
        if preset := preset_for(columns):
            self.table, (self.event,) = {"preset": preset}, PRESETS[preset]["exposure"]
        else:
            for key, usual in _COLUMNS.items():
                fits = (
                    c for each in usual.split() for c in columns if re.fullmatch(each, loosely(c))
                )
                self.table |= {key: found} if (found := next(fits, None)) else {}
            self.event = self.table.pop("event", "")
        table = {key: path.replace("${", "$${") for key, path in self.table.items()}
        return load_config({"sources": {self.name: table}}, "serve").spelling(self.name)


def surveys_of(parts: Sequence[Part], note: Callable[..., None]) -> list[Survey]:
    groups: defaultdict[str, list[Part]] = defaultdict(list)
    for part in parts:
        groups[_source_name(part.name)].append(part)
    found = (Survey(name, own, note) for name, own in groups.items())
    return [each for each in found if each.rows]


def _source_name(path: str) -> str:
    """What the file's name starts with, without a date or a number, or else its folder's."""
    names = [re.sub(r"(^|[-_ =])\d.*|\..*", "", each) for each in reversed(PurePath(path).parts)]
    return next(filter(lambda name: name[:1].isalpha(), names), PurePath(path).name)


def _labels(records: Records, path: str, which: Mask) -> list[str]:
    codes, labels = records.column(path).labels()
    return ["" if is_missing(labels[code]) else labels[code] for code in codes[which].tolist()]
