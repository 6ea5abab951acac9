"""A shard's state, the topics that hold it, and the checks before it goes on."""

from .ledger import HOLD, IGNORE, MISS, PASS, REJECT, Entry, Ledger, Tracked
from .resuming import begin, resume, signature
from .store import Place, Progress, Store, saved_places
from .topics import Layout, ensure_topics, prepare
