"""An experiment's state, and the buffer through which events reach it."""

from .._accumulator import Accumulator
from .buffer import Buffer, Join
