"""What becomes of each record: an event for its experiment, a skip or a dead letter."""

from datetime import UTC, datetime

import msgspec

from streaming_ci._accumulator import Buffer
from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.text import quote
from streaming_ci._base.times import DAWN, SECOND, instant

from .._config import Config
from .._failures import Refusal
from .._records import ASSIGNMENT, MAX_RECORD, EventReader, Fields, decode, decode_plain, getter
from ._clients import Message, Outgoing
from ._merge import Lane
from ._state import HOLD, MISS, PASS, REJECT, Entry, Layout, Ledger, Progress

DEAD_LETTER_BYTES = 64 << 10
_KEY_BYTES = 1 << 10
_LARGEST_SNAPSHOT = 100_000  # in journal entries, for the quick way


class _Route(msgspec.Struct):
    """Where the records of an experiment that is at home here go."""

    reader: EventReader
    buffer: Buffer
    key: bytes | None  # that its records must have
    direct: bool  # whether they skip the wait


class Router:
    """Gathers dead letters, strays and counts until the next commit takes them."""

    def __init__(
        self, config: Config, layout: Layout, shard: int, ledger: Ledger, progress: Progress
    ) -> None:
        self._config, self._layout, self._ledger = config, layout, ledger
        self._name = getter(config.fields.experiment)
        self._by_key = {name.encode(): name for name in (*config.experiments, *ledger.tracked)}
        self.unnamed_go_to = progress.unnamed_go_to
        start = config.kafka.start_time
        self._start = DAWN if start is None else instant(start)
        self._whole_from = progress.whole_from if start is None else DAWN
        alone = len(layout.partitions(shard)) == 1
        self._routes = {
            name: _Route(
                EventReader(tracked.buffer.checker, config.fields, joined=joined),
                tracked.buffer,
                name.encode() if layout.by_experiment else None,
                alone and not joined,
            )
            for name, tracked in ledger.tracked.items()
            if name in config.experiments
            for joined in [tracked.rules.reward_window is not None]
        }
        usual = config.fields == Fields() and start is None
        # Those whose plain observations need only be checked and appended.
        self._plain_routes = {name: at for name, at in self._routes.items() if at.direct and usual}
        self.dead_letters: list[Outgoing] = []
        self.dead_bytes = 0
        self.strays: set[str] = set()
        self.records = self.skipped = 0

    def take_plain(self, lane: Lane) -> None:
        """The quick way: take plain observations off the lane, up to the first other record."""
        queue, frontier, routes, count = lane.queue, lane.frontier, self._plain_routes, 0
        # These records are not journaled, which pays only where a snapshot costs less.
        if not routes or self._ledger.size > min(frontier - lane.offset, _LARGEST_SNAPSHOT):
            return
        try:
            for message in queue:
                value = message.value
                if message.offset >= frontier or value is None or len(value) > MAX_RECORD:
                    break
                event = decode_plain(value)
                name = event.experiment
                route = routes[self._name_from(None, message.key) if name is None else name]
                if route.key is not None and message.key != route.key:
                    break
                buffer = route.buffer
                buffer.append(buffer.checker.row(event.arm, event.reward, event.propensities))
                count += 1
        except (ValueError, KeyError):
            pass  # `handle` will say what is wrong, or read what is only unusual
        for _ in range(count):
            queue.popleft()
        self.records += count
        self._ledger.needs_snapshot |= count > 0

    def handle(self, lane: Lane, message: Message, watermark: int) -> int | None:
        self.records += 1
        key, written = message.key, None if message.written is None else message.written * 1000
        if written is not None and written < self._start:
            self.skipped += 1
            return None
        name = None
        try:
            record = decode(message.value)
            name = self._name(record)
            if type(name) is not str:
                given, name = name, None
                name = self._name_from(given, key)
            route = self._routes.get(name)
            if route is None:
                self._not_here(name)
                return None
            direct = route.direct
            if route.key is not None and key != route.key:
                raise InvalidEvent(
                    f"the key is {quote(key)}; partitioning 'by_experiment' needs the experiment's "
                    "name as key"
                )
            stand_in = DAWN if direct or written is None else written
            event = route.reader.read(record, stand_in, lane.source, message.offset)
            if written is None:
                written = event.time
                if written == DAWN and not (direct and self._start == DAWN):
                    raise InvalidEvent(
                        "neither the event nor its record has a timestamp, so it has no place in "
                        "time; give the event a timestamp field"
                    )
        except InvalidEvent as error:
            self._reject(lane, message, name or self._by_key.get(key or b""), str(error))
            return None
        if written < self._start:
            self.skipped += 1
            return None
        if written < self._whole_from and event.kind == ASSIGNMENT:
            raise self._rewards_may_be_gone(name)
        self._ledger.apply(Entry(PASS if direct else HOLD, name, watermark, event))
        return None if direct else event.time  # what skips the wait has no say in the clock

    def _rewards_may_be_gone(self, name: str) -> Refusal:
        whole_from = datetime.fromtimestamp(self._whole_from / SECOND, UTC).isoformat()
        return Refusal(
            f"experiment {quote(name)} has assignments from before {whole_from}, and retention may "
            "have deleted their rewards, which would then count as missing. Set start_time in "
            "[kafka] to that time to leave them out, or to an earlier one if nothing was lost"
        )

    def _name_from(self, given: object, key: bytes | None) -> str:
        if type(given) is int:
            return str(given)
        if given is not None:
            raise InvalidEvent(f"experiment must be a name, not {quote(given)}")
        if key in self._by_key:
            return self._by_key[key]
        if (
            len(self._config.experiments) == 1
            and self.unnamed_go_to not in self._config.experiments
        ):
            self._miss(self.unnamed_go_to)  # these records may still be meant for it
            (self.unnamed_go_to,) = self._config.experiments
        if self.unnamed_go_to is None:
            raise InvalidEvent("the record names no experiment, and several are configured")
        return self.unnamed_go_to

    def _not_here(self, name: str) -> None:
        if name in self._config.experiments:
            self.strays.add(name)
            raise InvalidEvent(
                f"experiment {quote(name)} belongs on partition {self._layout.home(name)}; key its "
                "records by name with the murmur2 partitioner (librdkafka: murmur2_random)"
            )
        self.skipped += 1
        self._miss(name)

    def _miss(self, name: str | None) -> None:
        if (
            name is not None
            and name in self._ledger.tracked
            and not self._ledger.tracked[name].done
        ):
            self._ledger.apply(Entry(MISS, name))

    def _reject(self, lane: Lane, message: Message, name: str | None, reason: str) -> None:
        key, value = message.key, message.value or b""
        if name is not None and name in self._routes:
            self._ledger.apply(Entry(REJECT, name))
        origin = {
            "reason": reason,
            "topic": lane.partition[0],
            "partition": lane.partition[1],
            "offset": message.offset,
            "size": len(value),
        }
        headers = [(label, str(each).encode(errors="replace")) for label, each in origin.items()]
        kept = value[:DEAD_LETTER_BYTES]
        topic = self._config.kafka.dead_letters
        self.dead_letters.append(Outgoing(topic, key and key[:_KEY_BYTES], kept, None, headers))
        self.dead_bytes += len(kept) + _KEY_BYTES
