"""An experiment's state, and the buffer through which events reach it."""

from .accumulator import Accumulator
from .buffer import Buffer, Join
