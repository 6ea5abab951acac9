"""Checked events: one for the join and for stored state, and many as an Arrow batch."""

from collections.abc import Sequence
from itertools import repeat
from typing import Any, NamedTuple, Self

import msgspec
import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streaming_ci._base.arrays import Floats, Mask, Whole
from streaming_ci._join import NO_DIGEST, UnitEvents, digests_of

from .._batches import Faults, binary, contents, picked, present, to_list

# Kafka state stores these numbers. DEFAULTED is an observation whose empty reward was filled in.
OBSERVATION, ASSIGNMENT, REWARD, DEFAULTED = range(4)


class Event(msgspec.Struct, array_like=True, order=True, gc=False):
    """Events sort by time, source and offset. Kafka state stores the fields in this order."""

    time: int
    source: int
    offset: int
    kind: int
    id: str | None  # or the unit
    payload: bytes  # packed for the join
    action_id: str | None = None
    dated: bool = False  # its time is only the start of its day
    alias: str | None = None  # a second id of the unit
    experiment: str | None = None  # where several share a pipeline, the one that it is for


class Observations(msgspec.Struct, array_like=True, gc=False):
    """Several in a row, by columns. Kafka state stores the fields in this order."""

    times: list[int]
    ids: list[str | None]
    rows: bytes

    def each(self) -> list[Event]:
        size = len(self.rows) // len(self.times)
        return [
            Event(time, 0, at, OBSERVATION, id, self.rows[at * size : (at + 1) * size])
            for at, (time, id) in enumerate(zip(self.times, self.ids, strict=True))
        ]


class Events(NamedTuple):
    """The columns of no stated type are Arrow's. A time is DAWN where the record has none."""

    rows: Whole  # of the batch that they were read from
    times: Whole
    kinds: Whole
    ids: Any
    payloads: Any
    action_ids: Any
    dated: Mask
    aliases: Any

    @classmethod
    def of(
        cls,
        rows: Whole,
        times: Whole,
        kinds: Whole,
        ids: Any,
        numbers: Floats,
        used: Mask | None = None,
    ) -> Self:
        """Each payload is the `used` part of a row of `numbers`."""
        lengths = np.full(len(rows), numbers.shape[1]) if used is None else used.sum(axis=1)
        data = (numbers if used is None else numbers[used]).astype("<f8", copy=False).ravel()
        no_ids, dated = pa.nulls(len(rows), pa.string()), np.zeros(len(rows), np.bool_)
        return cls(rows, times, kinds, ids, binary(data, 8 * lengths), no_ids, dated, no_ids)

    @classmethod
    def none(cls) -> Self:
        nothing = np.empty(0, np.int64)
        return cls.of(nothing, nothing, nothing, pa.nulls(0, pa.string()), np.empty((0, 1)))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        columns = zip(*parts, strict=True)
        return parts[0] if len(parts) == 1 else cls._make(map(_concatenated, columns))

    @property
    def size(self) -> int:
        return len(self.rows)

    def take(self, places: NDArray[Any] | slice) -> Self:
        return type(self)(*(picked(column, places) for column in self))

    def select(self, keep: Mask) -> Self:
        return self if keep.all() else self.take(np.flatnonzero(keep))

    def each(
        self, sources: Whole, offsets: Whole, addressees: Sequence[str | None] | None = None
    ) -> list[Event]:
        numbers = (each.tolist() for each in (self.times, sources, offsets, self.kinds))
        texts = map(to_list, (self.ids, self.payloads, self.action_ids))
        dated, aliases = self.dated.tolist(), to_list(self.aliases)
        return list(map(Event, *numbers, *texts, dated, aliases, addressees or repeat(None)))

    def of_units(self, watermark: int) -> UnitEvents:
        """They must be in order of time, and before the watermark."""
        data, lengths = contents(self.payloads)
        return UnitEvents(
            np.append(self.times, watermark),
            self.times,
            self.kinds == ASSIGNMENT,
            self.dated,
            id_digests(self.ids),
            id_digests(self.aliases),
            id_digests(self.action_ids),
            lengths.astype(np.int64) // 8,
            data.view("<f8"),
        )

    def observations(self, ends: Sequence[int]) -> list[Observations]:
        """Cut into runs that have these ends."""
        times, ids = self.times.tolist(), to_list(self.ids)
        data, lengths = contents(self.payloads)
        rows, at = data.tobytes(), np.concatenate(([0], np.cumsum(lengths)))[[0, *ends]].tolist()
        spans = zip([0, *ends], ends, at, at[1:], strict=False)
        return [Observations(times[a:b], ids[a:b], rows[start:end]) for a, b, start, end in spans]


class NumberField(NamedTuple):
    """A field that a reader takes numbers from, or one key in that field's mappings."""

    path: str
    key: str | None = None

    @property
    def name(self) -> str:
        return self.path if self.key is None else f"{self.path}.{self.key}"


class Checked(NamedTuple):
    """What a reader made of its rows. All go by the rows of the whole batch."""

    events: Events
    faults: Faults
    rounding: Floats  # the most that mended rounding may have moved a propensity, as a share of it
    passed_over: Mask | None = None  # actions of no metric's kind, or else the rows of outsiders


def id_digests(texts: Any) -> NDArray[np.uint64]:
    """Give the digest of each id in an Arrow column, and NO_DIGEST where there is none."""
    digests, given = np.full(len(texts), NO_DIGEST), present(texts)
    digests[given] = digests_of(texts.drop_null().cast(pa.binary()).to_pylist())
    return digests


def _concatenated(parts: Sequence[Any]) -> Any:
    return np.concatenate(parts) if isinstance(parts[0], np.ndarray) else pa.concat_arrays(parts)
