"""From bytes to checked events in assignment order, for files and Kafka alike."""

from .cells import SURELY, decimal_mark_of, number
from .decoding import MAX_RECORD, decode, decode_plain
from .events import ASSIGNMENT, EmptyReward, Event, EventReader, Sparse, parse_vector
from .fields import FIELD_NAMES, Fields, Naming, loosely
from .pipeline import GRACE, Pipeline, SavedPipeline
from .units import PartlyRead, UnitReader
