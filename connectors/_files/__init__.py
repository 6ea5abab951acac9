"""Files as a source of batches."""

from .formats import read_batches
from .open_file import EmptyLog, OpenFile, VowpalLog
from .parts import Part, find_parts
from .sample import read_sample
from .survey import Survey, surveys_of
