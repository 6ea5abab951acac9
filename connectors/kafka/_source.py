"""A shard's topics as a source: their messages go the one way in, and come back by offset."""

import itertools
import logging
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from streaming_ci._base.arrays import Mask, Whole
from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.text import quote
from streaming_ci._base.times import DAWN, NEVER
from streaming_ci._join import JoinRules

from .._addressing import AddressBook, Recipient, Routed, Router
from .._config import Config
from .._reading import Records
from ._clients import Message, Partition
from ._decoding import decode_values
from ._schemas import Registry
from ._state import Position, Tracked

log = logging.getLogger(__name__)

_MANY_ACTIONS = 100
_YEAR_10000 = 253_402_300_800_000  # in milliseconds
# An array can hold half a million bad events, and no transaction so many dead letters.
_MOST_LETTERS_OF_A_RECORD = 100


class Rejection(NamedTuple):
    place: int  # of its record in the piece
    reason: str
    key: bytes | None
    value: bytes  # of an array, the one event
    is_general: bool  # whichever experiments read it


class Piece(NamedTuple):
    """Some records of one partition. The first four have a cell for each."""

    offsets: Whole
    written: Whole  # DAWN where it has no timestamp
    times: Whole  # DAWN where it has no say in the clock
    skipped: Mask
    places: Whole  # of each row's record, since one record may be an array of them
    routed: Routed
    rejections: list[Rejection]
    timestamps: Whole  # the latest within each record, or DAWN

    def serials(self, rows: Whole) -> Whole:
        """Like offsets, but they keep the events of an array in order too."""
        places = self.places[rows]
        return self.offsets[places] << 20 | rows - self.places.searchsorted(places)


class TopicSource:
    """Reads records for some experiments, from where they stand.

    A `successor` takes over the records that name no experiment, once one comes. `homes` has the
    shard of each experiment that belongs to another. With `merged`, their records still move the
    clock, so that no result depends on how the experiments were dealt.
    """

    def __init__(
        self,
        config: Config,
        experiments: Sequence[Tracked],
        position: Position,
        registry: Registry,
        homes: Mapping[str, int],
        successor: str | None,
    ) -> None:
        self._registry, self._homes, self.misplaced = registry, homes, set[str]()
        self.unnamed_go_to = position.unnamed_go_to
        self._default = successor or position.unnamed_go_to
        # On one partition, observations are in order as they stand.
        self._timed = {
            name
            for name, rules in config.join_rules.items()
            if rules.reward_window is not None or len(position.places) > 1
        }
        recipients = [
            Recipient(
                each.buffer.checker,
                each.rules,
                each.start,
                each.standing.added_at,
                needs_time=each.name in self._timed,
                leader=each.pipeline.leader if each.pipeline.sharing_key else None,
            )
            for each in experiments
        ]
        self.book = AddressBook(
            recipients,
            config.join_rules | dict.fromkeys(config.archived, JoinRules()),
            self._default,
            since=max(position.since, config.kafka.since),
            by_key=config.kafka.partitioning == "by_experiment",
        )
        topics = config.kafka.topics
        self._routers = {
            topic: Router(self.book, config.spelling(topic), topic) for topic in topics
        }
        self._warned: set[str] = set()

    def read(self, partition: Partition, messages: list[Message]) -> Piece:
        router, count = self._routers[topic := partition[0]], len(messages)
        offsets = np.fromiter([each.offset for each in messages], np.int64, count)
        stamps = np.array([each.written for each in messages], np.float64)
        is_time = (stamps >= 0) & (stamps < _YEAR_10000)  # a broker may accept any 64 bits
        written = np.where(is_time, stamps * 1000, DAWN).astype(np.int64)
        # What is too old for every experiment is not decoded, so it needs no schema.
        kept = np.flatnonzero(self.book.is_recent(written))
        values = [messages[at].value for at in kept.tolist()]
        batch, elements = decode_values(values, self._registry)
        places = kept[batch.lines]
        keys = [messages[at].key for at in places.tolist()]
        records = Records(batch, router.spelling, keys, written[places])
        routed = router.route(records)
        self._take_note(topic, routed)

        events, times = routed.events, np.full(count, NEVER)
        timed = self.book.needs_time[routed.recipients]
        np.minimum.at(times, places[events.rows[timed]], events.times[timed])
        used = np.any([~routed.faults.clear_of(len(batch)), *routed.passed_over.values()], axis=0)
        used[events.rows] = True
        for name, rows in self._of_other_shards(routed) if not self.book.by_key else ():
            used |= rows
            rows &= (records.times != DAWN) & (name in self._timed)
            np.minimum.at(times, places[rows], records.times[rows])
        rejections = [
            Rejection(
                int(places[row]),
                str(error),
                keys[row],
                elements.get(row, messages[places[row]].value or b""),
                bool(routed.addresses.unreadable[row]),
            )
            for row, error in _for_dead_letters(routed.faults, places)
        ]
        skipped = np.bincount(places[used], minlength=count) == 0
        times[times == NEVER] = DAWN
        timestamps = np.full(count, DAWN)
        np.maximum.at(timestamps, places, records.past_timestamps())
        return Piece(offsets, written, times, skipped, places, routed, rejections, timestamps)

    def _of_other_shards(self, routed: Routed) -> list[tuple[str, Mask]]:
        others = routed.addresses.of_others() if self._homes else ()
        return [(name, rows) for name, rows in others if name in self._homes]

    def _take_note(self, topic: str, routed: Routed) -> None:
        if routed.addresses.has_nameless:
            self.unnamed_go_to = self._default
        for name, rows in self._of_other_shards(routed) if self.book.by_key else ():
            self.misplaced.add(name)
            error = InvalidEvent(
                f"experiment {quote(name)} belongs on partition {self._homes[name]}; key its "
                "records by name with the murmur2 partitioner (librdkafka: murmur2_random)"
            )
            routed.faults.add(dict.fromkeys(np.flatnonzero(rows).tolist(), error))
        if topic not in self._warned and (
            problem := self._routers[topic].lacks_units(_MANY_ACTIONS)
        ):
            self._warned.add(topic)
            log.warning("In the topic %s, %s.", topic, problem)


def _for_dead_letters(
    faults: Mapping[int, InvalidEvent], places: Whole
) -> Iterator[tuple[int, InvalidEvent]]:
    """The first faults of each record, by their rows. The counts have the others too."""
    for _, rows in itertools.groupby(sorted(faults), places.__getitem__):
        for row in itertools.islice(rows, _MOST_LETTERS_OF_A_RECORD):
            yield row, faults[row]
