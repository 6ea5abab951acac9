"""A snapshot and its journal give the same state again."""

import struct

from streaming_ci._base.times import SECOND
from streaming_ci._design import Design
from streaming_ci._join import JoinRules
from streaming_ci._state import Buffer
from streaming_ci.connectors._addressing import ASSIGNMENT, REWARD, Event
from streaming_ci.connectors.kafka._state.ledger import HOLD, Entry, Ledger, Standing, Tracked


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
