"""Reaching Kafka through either client, with deadlines, checked answers and retries."""

from .cluster import Cluster, Membership, Reader, ReadRange, Writer, connector
from .errors import Interrupted, Unconfirmed
from .protocol import (
    CONNECT_SECONDS,
    STATE_HEADER,
    Message,
    Outgoing,
    Partition,
    Seat,
    Topic,
    named,
)
from .supervising import supervise
