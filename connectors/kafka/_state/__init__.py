"""A shard's state, the topics that hold it, and the checks before it goes on."""

from .ledger import (
    HOLD,
    IGNORE,
    MISS,
    MOVE,
    PASS,
    REJECT,
    SUSPECT,
    Entry,
    Ledger,
    Standing,
    Tracked,
)
from .positions import Place, Position, Progress
from .resuming import begin, resume, signature
from .roster import Roster, with_archived
from .store import Store, saved_places, saved_progress
from .topics import Layout, ensure_topics, own_topics, prepare
from .versions import ConfigVersion
