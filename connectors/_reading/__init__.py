"""From a batch to `Records`: typed columns, each converted once, whatever experiments there are."""

from .casts import Converted, is_time, moment, numbers, times
from .cells import SURELY, decimal_mark_of, number, respelt
from .records import Records
