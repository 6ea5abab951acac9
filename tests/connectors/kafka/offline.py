"""The way of a topic's records through a worker, with a list in the place of the broker."""

from streaming_ci._accumulator import Buffer
from streaming_ci._base.times import DAWN, now
from streaming_ci.connectors.kafka._clients import Message
from streaming_ci.connectors.kafka._cursor import Cursor
from streaming_ci.connectors.kafka._merge import Sample
from streaming_ci.connectors.kafka._publishing import Circumstances, Publisher
from streaming_ci.connectors.kafka._schemas import Registry
from streaming_ci.connectors.kafka._source import TopicSource
from streaming_ci.connectors.kafka._state import Ledger, Place, Position, Standing, Tracked


def _at_the_start(config):
    ledger = Ledger()
    for name, each in config.experiments.items():
        ledger.tracked[name] = Tracked(Buffer(each.design), each.rules, Standing(each.start))
    position = Position([Place(config.kafka.topics[0], 0, 0)])
    only = next(iter(ledger.tracked)) if len(ledger.tracked) == 1 else None
    experiments, registry = list(ledger.tracked.values()), Registry(config.kafka)
    return ledger, TopicSource(config, experiments, position, registry, {}, only), position


def source_of(config):
    return _at_the_start(config)[1]


def reports_of(config, values, keys=None, piece=1000, written=None):
    """Each experiment's report after a drain of one partition, and the dead letters' reasons."""
    ledger, source, position = _at_the_start(config)
    cursor = Cursor(config, ledger, source, position, DAWN, is_main=True)
    (lane,), keys = cursor.merger.lanes, keys or [None] * len(values)
    messages = [Message(at, written, keys[at], value, None) for at, value in enumerate(values)]
    for start in range(0, len(messages), piece):
        end = min(start + piece, len(messages))
        lane.receive(messages[start:end], end)
        cursor.merger.start_round(Sample({lane.partition: end}, now()))
        assert cursor.run()
    cursor.close_windows(now())
    publisher, running = Publisher(config.kafka, 0), Circumstances("running", [])
    reports = {
        name: publisher.changed(each, running)[0].to_dict() for name, each in ledger.tracked.items()
    }
    return reports, [dict(each.headers)["reason"].decode() for each in cursor.dead_letters.letters]
