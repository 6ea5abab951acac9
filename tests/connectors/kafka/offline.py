"""The way of a topic's records through a worker, with a list in the place of the broker."""

from streaming_ci._base.times import DAWN, now
from streaming_ci._state import Buffer
from streaming_ci.connectors.kafka._clients import Message
from streaming_ci.connectors.kafka._cursor import Cursor
from streaming_ci.connectors.kafka._merge import Sample
from streaming_ci.connectors.kafka._publishing import Circumstances, Publisher
from streaming_ci.connectors.kafka._schemas import Registry
from streaming_ci.connectors.kafka._source import TopicSource
from streaming_ci.connectors.kafka._state import Ledger, Place, Position, Standing, Tracked


def _cursor(config, ledger, position):
    ledger.separate()
    ledger.combine(ledger.tracked, position.watermark)
    only = next(iter(ledger.tracked)) if len(ledger.tracked) == 1 else None
    experiments, registry = list(ledger.tracked.values()), Registry(config.kafka)
    source = TopicSource(config, experiments, position, registry, {}, only)
    return Cursor(config, ledger, source, position, DAWN, is_first=True)


def _at_the_start(config):
    ledger = Ledger()
    for name, each in config.experiments.items():
        ledger.tracked[name] = Tracked(Buffer(each.design), each.rules, Standing(each.start))
    return ledger, _cursor(config, ledger, Position([Place(config.kafka.topics[0], 0, 0)]))


def source_of(config):
    return _at_the_start(config)[1].source


def reports_of(config, values, keys=None, piece=1000, written=None, restarts=False):
    """Each experiment's report after a drain of one partition, and the dead letters' reasons.

    With `restarts`, each piece is taken again from a snapshot and the journal.
    """
    (ledger, cursor), keys = _at_the_start(config), keys or [None] * len(values)
    messages = [Message(at, written, keys[at], value, None) for at, value in enumerate(values)]
    for start in range(0, len(messages), piece):
        (lane,), end = cursor.merger.lanes, min(start + piece, len(messages))
        snapshot, ledger.needs_snapshot = restarts and ledger.snapshot(), not restarts
        lane.receive(messages[start:end], end)
        cursor.merger.start_round(Sample({lane.partition: end}, now()))
        assert cursor.run()
        if restarts:
            is_whole = not ledger.needs_snapshot
            frames = [snapshot, ledger.journal_frame()] if is_whole else [ledger.snapshot()]
            (ledger := Ledger()).restore(frames)
            cursor = _cursor(config, ledger, cursor.position())
    cursor.close_windows(now())
    publisher, running = Publisher(config.kafka, 0), Circumstances("running", [])
    reports = {
        name: publisher.changed(each, running)[0].to_dict() for name, each in ledger.tracked.items()
    }
    return reports, [dict(each.headers)["reason"].decode() for each in cursor.dead_letters.letters]
