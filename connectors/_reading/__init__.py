"""From a batch to `Records`: typed columns, each converted once, whatever experiments there are."""

from .casts import Converted, numbers
from .cells import SURELY, decimal_mark_of, number, respelt
from .date_order import DateOrder, has_numeric_dates
from .records import Records
from .times import UNIX, read_times
from .traits import Trait, doubts, explained
