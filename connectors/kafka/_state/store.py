"""A shard's state as records in its partition of the compacted state topic.

The state is a stream of frames, a snapshot and then journals, cut into records `part/0`,
`part/1` and so on. Each commit ends with a `head` record: JSON that holds the format version,
where the parts start, a checksum and the progress through the inputs. A new snapshot is taken once
the journals cost as much as one, so a restore reads about two snapshots' worth at most.
"""

import struct
import zlib
from collections.abc import Callable, Iterable

import msgspec

from streaming_ci._base.stored import FORMAT
from streaming_ci._base.text import quote

from ..._failures import START_OVER, Refusal
from .._clients import Cluster, Message, Outgoing, Partition, ReadRange, named
from .ledger import Ledger
from .positions import Progress

PART_BYTES = 256 << 10

_HEAD = b"head"
_LENGTH = struct.Struct("<Q")
_MOST_JOURNALS = 500
_ENTRIES_IN_A_RECORD = 100  # what reading one more record costs a restore


class _Head(msgspec.Struct):
    format: int
    start: int
    parts: int
    checksum: int
    progress: msgspec.Raw


class Store:
    def __init__(self, where: Partition) -> None:
        self._where = where
        self._start = 0  # no live part lies before this offset
        self._end = 0
        self._parts = 0
        self._checksum = 0
        self._journals = 0
        self._entries = 0

    def restore(
        self, read: Callable[[int], Iterable[Message]], first: int, end: int, ledger: Ledger
    ) -> Progress | None:
        """`read` gives the committed records from an offset to `end`. None if there is no state."""
        self._end = end
        start, tail = _tail(read, first, end)
        if not tail:
            return None
        try:
            head = self._read_head(tail.get(_HEAD))
            records = tail
            if head.start < start:
                records = {each.key: each.value for each in read(max(head.start, first))}
            ledger.restore(self._frames(head, records), head.format)
            return msgspec.json.decode(head.progress, type=Progress)
        except (ValueError, LookupError, TypeError, struct.error) as error:
            raise Refusal(
                f"the state in {named(self._where)} is corrupt ({error}). It was left as it is; "
                f"{START_OVER}"
            ) from None

    def records(self, ledger: Ledger, progress: Progress) -> list[Outgoing]:
        """What saves the ledger, the head last. If they are not committed, drop this store."""
        earlier_parts = self._parts
        self._journals += 1
        self._entries += ledger.entries
        size = ledger.size
        too_many = self._journals > max(_MOST_JOURNALS, size // _ENTRIES_IN_A_RECORD)
        if ledger.needs_snapshot or self._entries >= size or too_many:
            self._start, ledger.needs_snapshot = self._end, False
            self._parts = self._checksum = self._journals = self._entries = 0
            frame = ledger.snapshot()
        else:
            frame = ledger.journal_frame() if ledger.journal else b""
        ledger.clear_journal()

        data = _LENGTH.pack(len(frame)) + frame if frame else b""
        values: list[bytes | None] = [
            data[start : start + PART_BYTES] for start in range(0, len(data), PART_BYTES)
        ]
        first = self._parts
        self._parts += len(values)
        values += [None] * (earlier_parts - self._parts)
        self._checksum = zlib.crc32(data, self._checksum)
        encoded = msgspec.json.encode(progress)
        checksum = zlib.crc32(encoded, self._checksum)
        head = _Head(FORMAT, self._start, self._parts, checksum, msgspec.Raw(encoded))

        topic, partition = self._where
        parts = [
            Outgoing(topic, _part_key(index), value, partition)
            for index, value in enumerate(values, first)
        ]
        return [*parts, Outgoing(topic, _HEAD, msgspec.json.encode(head), partition)]

    def committed(self, head_offset: int | None) -> None:
        if head_offset is not None:  # else the old end will do, at the cost of a longer restore
            self._end = head_offset + 1

    def _read_head(self, value: bytes | None) -> _Head:
        if value is None:
            raise ValueError("its head record is missing")
        version = msgspec.json.decode(value, type=dict)["format"]
        if version > FORMAT:
            raise Refusal(
                f"the state in {quote(self._where[0])} has format {version}, from a newer release; "
                f"this one reads up to format {FORMAT}, so upgrade streaming-ci"
            )
        return msgspec.json.decode(value, type=_Head)

    def _frames(self, head: _Head, records: dict[bytes | None, bytes | None]) -> list[bytes]:
        if head.parts > len(records):
            raise ValueError("some of its records are missing")
        data = b"".join(records.get(_part_key(index)) or b"" for index in range(head.parts))
        if zlib.crc32(head.progress, zlib.crc32(data)) != head.checksum:
            raise ValueError("its checksum does not match")
        self._parts = head.parts
        frames, position = [], 0
        while position < len(data):
            start = position + _LENGTH.size
            position = start + _LENGTH.unpack_from(data, position)[0]
            frames.append(data[start:position])
        return frames


def saved_progress(cluster: Cluster, where: Partition, read: ReadRange) -> Progress | None:
    """A shard's last commit, read without fencing its owner. None if there is none to be read."""
    first, end = (cluster.offsets([where], edge)[where] for edge in ("start", "stable"))
    _, tail = _tail(lambda start: read(where, start, end), first, end)
    try:
        head = msgspec.json.decode(tail.get(_HEAD) or b"", type=_Head)
        return msgspec.json.decode(head.progress, type=Progress)
    except ValueError:
        return None


def saved_places(cluster: Cluster, where: Partition, read: ReadRange) -> dict[Partition, int]:
    """How far another worker has come. Empty until it has saved a state that can be read."""
    progress = saved_progress(cluster, where, read)
    if progress is None or progress.catching_up:
        return {}
    return {(place.topic, place.partition): place.offset for place in progress.places}


def _tail(
    read: Callable[[int], Iterable[Message]], first: int, end: int
) -> tuple[int, dict[bytes | None, bytes | None]]:
    """The last records by key, far enough back to hold a head, and where they start."""
    tail: dict[bytes | None, bytes | None] = {}
    reach, start = 4, end
    while _HEAD not in tail and start > first:
        reach, start = reach * 4, max(end - reach, first)
        tail = {each.key: each.value for each in read(start)}
    return start, tail


def _part_key(index: int) -> bytes:
    return b"part/%d" % index
