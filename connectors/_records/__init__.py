"""From bytes to checked events in assignment order, for files and Kafka alike."""

from .arrow import contents, from_numpy, taken
from .batch import Batch
from .casts import numbers, times
from .cells import SURELY, decimal_mark_of, number, respelt
from .column import Column
from .decoding import MAX_RECORD, decode
from .events import ASSIGNMENT, OBSERVATION, REWARD, Event, Events, Observations
from .faults import Faults, bare
from .fields import FIELD_NAMES, Dialect, Fields, Naming, loosely
from .json_rows import joined
from .pipeline import GRACE, Pipeline, SavedPipeline
from .reading import EmptyReward, EventReader
from .units import UnitReader
from .vectors import as_vector
