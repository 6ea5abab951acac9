"""What becomes of each record: an event for its experiment, a skip or a dead letter."""

import contextlib
import logging
from collections.abc import Iterable
from datetime import UTC, datetime

import msgspec

from streaming_ci._accumulator import Buffer
from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.paths import Record
from streaming_ci._base.text import is_empty, is_missing, quote
from streaming_ci._base.times import DAWN, SECOND, instant

from .._config import Config
from .._failures import Refusal
from .._records import (
    ASSIGNMENT,
    MAX_RECORD,
    EventReader,
    Fields,
    Naming,
    PartlyRead,
    UnitReader,
    decode,
    decode_plain,
)
from ._clients import Message, Outgoing
from ._merge import Lane
from ._state import HOLD, IGNORE, MISS, PASS, REJECT, Entry, Layout, Ledger, Progress, Tracked

log = logging.getLogger(__name__)

_MANY_ACTIONS = 100
DEAD_LETTER_BYTES = 64 << 10
_KEY_BYTES = 1 << 10
_LARGEST_SNAPSHOT = 100_000  # in journal entries, for the quick way


class _Route(msgspec.Struct):
    """Where the records of an experiment that is at home here go."""

    readers: dict[str, EventReader | UnitReader]  # by topic
    buffer: Buffer
    key: bytes | None  # that its records must have
    direct: bool  # whether they skip the wait


class Router:
    """Gathers dead letters, strays and counts until the next commit takes them."""

    def __init__(
        self, config: Config, layout: Layout, shard: int, ledger: Ledger, progress: Progress
    ) -> None:
        self._config, self._layout, self._ledger = config, layout, ledger
        self._namings = {topic: config.naming(topic) for topic in config.kafka.topics}
        self._by_key = {name.encode(): name for name in (*config.experiments, *ledger.tracked)}
        self.unnamed_go_to = progress.unnamed_go_to
        start = config.kafka.start_time
        self._start = DAWN if start is None else instant(start)
        self._whole_from = progress.whole_from if start is None else DAWN
        alone = len(layout.partitions(shard)) == 1
        self._routes = {
            name: _Route(
                {topic: _reader(tracked, naming) for topic, naming in self._namings.items()},
                tracked.buffer,
                name.encode() if layout.by_experiment else None,
                alone and not joined,
            )
            for name, tracked in ledger.tracked.items()
            if name in config.experiments
            for joined in [tracked.rules.reward_window is not None]
        }
        self._with_units = config.with_units
        # Their actions name no experiment, so any record that is not an assignment may be one.
        self._absent_with_units = [
            name
            for name, tracked in ledger.tracked.items()
            if tracked.rules.unit is not None and name not in config.experiments
        ]
        usual = start is None and all(each.fields == Fields() for each in self._namings.values())
        # Those whose plain observations need only be checked and appended.
        self._plain_routes = {
            name: route
            for name, route in self._routes.items()
            if route.direct
            and usual
            and not (route.buffer.design.metrics or route.buffer.checker.has_context)
        }
        self.dead_letters: list[Outgoing] = []
        self.dead_bytes = 0
        self.strays: set[str] = set()
        self._warned: set[str] = set()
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
        """Gives the event's time, unless it has no say in the clock."""
        self.records += 1
        if message.written is not None and message.written * 1000 < self._start:
            self.skipped += 1
            return None
        key, naming, name, time = message.key, self._namings[lane.partition[0]], None, None
        try:
            record = decode(message.value)
            given = naming.experiment(record)
            has_units = self._with_units or self._absent_with_units
            if has_units and not (naming.has_arm(record) and naming.has_propensities(record)):
                time = self._share(lane, message, record, watermark)
                if not self._is_for_another_join(naming, record, taken=time is not None):
                    return time
            name = given if type(given) is str else self._name_from(given, key)
            route = self._routes.get(name)
            if route is None:
                self._not_here(name)
                return time
            if route.key is not None and key != route.key:
                raise InvalidEvent(
                    f"the key is {quote(key)}; partitioning 'by_experiment' needs the experiment's "
                    "name as key"
                )
            return self._deliver(name, name, lane, message, record, watermark)
        except InvalidEvent as error:
            self._reject(lane, message, [name or self._by_key.get(key or b"")], str(error))
            return time

    def settle(self) -> None:
        """Journal the records that were of no use in one entry, since they may be most of them."""
        for name in self._with_units:
            for topic, reader in self._routes[name].readers.items():
                assert isinstance(reader, UnitReader)
                if reader.passed_over:
                    self._ledger.apply(Entry(IGNORE, name, reader.passed_over))
                    reader.passed_over = 0
                if topic not in self._warned and (problem := reader.lacks_units(_MANY_ACTIONS)):
                    self._warned.add(topic)
                    log.warning("In the topic %s, %s.", topic, problem)

    def _deliver(
        self,
        name: str,
        addressee: str | None,
        lane: Lane,
        message: Message,
        record: Record,
        watermark: int,
    ) -> int | None:
        route, written = self._routes[name], message.written and message.written * 1000
        reader, direct = route.readers[lane.partition[0]], route.direct
        place = DAWN if direct or written is None else written, lane.source, message.offset
        failure = None
        try:
            if isinstance(reader, EventReader):
                events = [reader.read(record, *place)]
            else:
                events = reader.read(record, addressee, *place)
        except PartlyRead as error:
            events, failure = error.events, error
        for event in events:
            if written is None:
                written = event.time
                if written == DAWN and not (direct and self._start == DAWN):
                    raise InvalidEvent(
                        "neither the event nor its record has a timestamp, so it has no place in "
                        "time; give the event a timestamp field"
                    )
            if written < self._start:
                self.skipped += 1
                return None
            if written < self._whole_from and event.kind == ASSIGNMENT:
                raise self._rewards_may_be_gone(name)
            self._ledger.apply(Entry(PASS if direct else HOLD, name, watermark, event))
        if failure is not None:
            raise failure
        return None if direct or not events else events[0].time

    def _share(self, lane: Lane, message: Message, record: Record, watermark: int) -> int | None:
        """Offer what may be an action to every experiment that counts units."""
        naming = self._namings[lane.partition[0]]
        addressee = self._addressee(naming, record, message.key)
        time, failures = None, {}
        for name in self._with_units:
            try:
                taken = self._deliver(name, addressee, lane, message, record, watermark)
                time = time if taken is None else taken
            except InvalidEvent as error:
                failures[name] = str(error)
        if failures:
            self._reject(lane, message, failures, next(iter(failures.values())))
        for name in self._absent_with_units:
            self._miss(name)
        return time

    def _addressee(self, naming: Naming, record: Record, key: bytes | None) -> str | None:
        given = naming.experiment(record)
        if is_missing(given) and naming.has_arm(record):
            with contextlib.suppress(InvalidEvent):
                return self._name_from(None, key)
        return None if is_missing(given) else str(given)

    def _is_for_another_join(self, naming: Naming, record: Record, taken: bool) -> bool:
        """Whether a record that was shared must also go where it would without units."""
        given = naming.experiment(record)
        if not is_missing(given):
            return str(given) not in self._with_units
        if len(self._with_units) == len(self._config.experiments):
            return False
        if self.unnamed_go_to is not None and self.unnamed_go_to not in self._with_units:
            taken = False
        return not (self._with_units and (taken or is_empty(naming.reward(record))))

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

    def _reject(
        self, lane: Lane, message: Message, names: Iterable[str | None], reason: str
    ) -> None:
        key, value = message.key, message.value or b""
        for name in names:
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


def _reader(tracked: Tracked, naming: Naming) -> EventReader | UnitReader:
    checker, rules = tracked.buffer.checker, tracked.rules
    joined = rules.reward_window is not None
    reader = EventReader(checker, naming.fields, joined=joined, find=naming.path)
    return reader if rules.unit is None else UnitReader(checker, rules.unit, naming, reader)
