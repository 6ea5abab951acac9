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


class OfflineWorker:
    """Reads one partition."""

    def __init__(self, config):
        self.ledger, self._offset = Ledger(), 0
        self.configure(config, Position([Place(config.kafka.topics[0], 0, 0)]))

    def configure(self, config, position=None):
        """Experiments that are new begin here, and those that are left out are dropped."""
        self._config, ledger = config, self.ledger
        position = position or self.cursor.position()
        ledger.separate()
        ledger.tracked = {
            name: ledger.tracked.get(name)
            or Tracked(Buffer(each.design), each.rules, Standing(each.start))
            for name, each in config.experiments.items()
        }
        ledger.advance(ledger.tracked, position.watermark)
        ledger.combine(ledger.tracked)
        only = next(iter(ledger.tracked)) if len(ledger.tracked) == 1 else None
        experiments, registry = list(ledger.tracked.values()), Registry(config.kafka)
        source = TopicSource(config, experiments, position, registry, {}, only)
        self.cursor = Cursor(config, ledger, source, position, DAWN, is_first=True)

    def read(self, values, keys=None, written=None, restart=False):
        """With `restart`, they are then taken again from a snapshot and the journal."""
        ledger, (lane,) = self.ledger, self.cursor.merger.lanes
        records = enumerate(zip(keys or [None] * len(values), values, strict=True), self._offset)
        messages = [Message(at, written, key, value, None) for at, (key, value) in records]
        self._offset += len(messages)
        snapshot, ledger.needs_snapshot = restart and ledger.snapshot(), not restart
        ledger.clear_journal()
        lane.receive(messages, self._offset)
        self.cursor.merger.start_round(Sample({lane.partition: self._offset}, now()))
        assert self.cursor.run()
        if restart:
            is_whole = not ledger.needs_snapshot
            frames = [snapshot, ledger.journal_frame()] if is_whole else [ledger.snapshot()]
            self.ledger = Ledger()
            self.ledger.restore(frames)
            self.configure(self._config)

    def reports(self):
        self.ledger.advance(self.ledger.tracked, self.cursor.merger.watermark)
        publisher, running = Publisher(self._config.kafka, 0), Circumstances("running", [])
        return {
            name: publisher.changed(each, running)[0].to_dict()
            for name, each in self.ledger.tracked.items()
        }

    def drain(self):
        self.cursor.close_windows(now())
        return self.reports()


def source_of(config):
    return OfflineWorker(config).cursor.source


def reports_of(config, values, keys=None, piece=1000, written=None):
    """Each experiment's report after a drain, and the dead letters' reasons."""
    worker = OfflineWorker(config)
    for start in range(0, len(values), piece):
        part = slice(start, start + piece)
        worker.read(values[part], keys and keys[part], written)
    letters = worker.cursor.dead_letters.letters
    return worker.drain(), [dict(each.headers)["reason"].decode() for each in letters]
