"""From records to `Routed`: each experiment's own rows, checked against its design as events."""

from .by_id import EmptyReward
from .by_unit import is_no_arm
from .events import ASSIGNMENT, DEFAULTED, OBSERVATION, REWARD, Event, Events, Observations
from .router import Routed, Router
from .rules import AddressBook, Recipient
