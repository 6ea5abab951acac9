"""From records to `Routed`: each experiment's own rows, checked against its design as events."""

from streaming_ci._join import is_no_arm

from .arms import arm_column
from .by_id import EmptyReward
from .events import (
    ASSIGNMENT,
    DEFAULTED,
    OBSERVATION,
    REWARD,
    Event,
    Events,
    Observations,
    id_digests,
)
from .identities import read_ids
from .router import Routed, Router
from .rules import AddressBook, Recipient
