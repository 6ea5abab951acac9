"""A snapshot and its journal give the same state again."""

import struct

import msgspec

from streaming_ci._base.times import SECOND
from streaming_ci._decision import Counts
from streaming_ci._design import Design
from streaming_ci._join import JoinRules
from streaming_ci._state import Buffer
from streaming_ci.connectors._addressing import ASSIGNMENT, REWARD, Event
from streaming_ci.connectors.kafka._state.ledger import (
    HOLD,
    PASS,
    REJECT,
    Entry,
    Ledger,
    Standing,
    Tracked,
    _decompressed,
)


def test_a_close_that_only_forgets_outsiders_is_replayed():
    ledger, rules = Ledger(), JoinRules(10 * SECOND, unit="user")
    ledger.tracked["shop"] = Tracked(Buffer(Design(("a", "b"), 9, name="shop")), rules, Standing())
    snapshot, ledger.needs_snapshot = ledger.snapshot(), False
    action = Event(2 * SECOND, 0, 0, REWARD, "u", struct.pack("<d", 1))
    exposure = Event(SECOND, 0, 1, ASSIGNMENT, "u", struct.pack("<3d", 0, 0.5, 0.5))
    ledger.apply(Entry(HOLD, "shop", 3 * SECOND, action))
    ledger.close_windows(["shop"], 10_000 * SECOND)
    ledger.apply(Entry(HOLD, "shop", 3 * SECOND, exposure))
    again = Ledger()
    again.restore([snapshot, ledger.journal_frame()])
    assert again.snapshot() == ledger.snapshot()
    assert again.tracked["shop"].pipeline.counts("shop").late == 1


def test_each_member_of_a_group_of_format_3_finds_the_actions_that_its_leader_kept():
    ledger, metrics = Ledger(), {"orders": {"when": {"event": "order"}}}
    for name in ("leader", "other"):
        buffer = Buffer(Design(("a", "b"), 9, name=name, metrics=metrics))
        ledger.tracked[name] = Tracked(buffer, JoinRules(10 * SECOND, unit="user"), Standing())
    ledger.combine(ledger.tracked)
    action = Event(2 * SECOND, 0, 0, REWARD, "u", struct.pack("<d", 1))
    ledger.apply(Entry(HOLD, "leader", 3 * SECOND, action))
    saved = msgspec.msgpack.decode(_decompressed(ledger.snapshot()))
    of_leader, of_other = (each["pipeline"]["matcher"]["outsiders"] for each in saved)
    for outsiders in (of_leader, of_other):
        del outsiders["busy"], outsiders["last_ids"]
    of_other |= dict.fromkeys(of_other.keys() - {"forgotten_until"}, b"")
    assignment = struct.pack("<3d", 0, 0.5, 0.5)
    exposure = Event(SECOND, 0, 1, ASSIGNMENT, "u", assignment, experiment="other")
    journal = [Entry(HOLD, "leader", 3 * SECOND, exposure)]

    again = Ledger()
    again.restore([msgspec.msgpack.encode(saved), msgspec.msgpack.encode(journal)], version=3)
    counts = [each.pipeline.unit_counts(name) for name, each in again.tracked.items()]
    assert [(each.actions, each.waiting) for each in counts] == [(0, 1), (1, 0)]


def test_the_ids_of_format_2_take_todays_spelling_and_no_two_become_one():
    ledger, assignment = Ledger(), struct.pack("<3d", 0, 0.5, 0.5)
    rules = JoinRules(10 * SECOND, default_reward=0.0)
    ledger.tracked["shop"] = Tracked(Buffer(Design(("a", "b"), 9, name="shop")), rules, Standing())

    def entry(kind, id, payload):
        return Entry(PASS, "shop", event=Event(SECOND, 0, 0, kind, id, payload))

    ledger.apply(entry(ASSIGNMENT, "17.0", assignment))
    journal = [entry(ASSIGNMENT, id, assignment) for id in ("18.0", "19.0", "19")]
    journal += [entry(REWARD, "17.0", struct.pack("<d", 8)), Entry(REJECT, "shop")]

    again = Ledger()
    again.restore([ledger.snapshot(), msgspec.msgpack.encode(journal)], version=2)
    again.apply(entry(REWARD, "18", struct.pack("<d", 4)))
    again.advance(["shop"], 99 * SECOND)
    tracked = again.tracked["shop"]
    assert tracked.pipeline.counts("shop") == Counts(rejected=1, defaulted=2)
    assert tracked.buffer.read().primary.sample_mean(0) == (8 + 4) / 4
