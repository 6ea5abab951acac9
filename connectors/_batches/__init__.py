"""What a source gives, whether it is a file or a topic: a `Batch` of rows, and its `Spelling`."""

from .arrow import binary, contents, from_numpy, picked, present, taken, to_list, to_numpy, trues
from .batch import Batch
from .column import Column
from .decoding import MAX_RECORD, Tombstone, decode
from .faults import Faults, bare
from .half_characters import HALF_CHARACTERS, without_lone_surrogates
from .json_rows import joined
from .quantity import Quantity
from .source import EmptyLog, Note, OpenSource, Progress, Say, Source, in_words
from .spelling import FIELD_NAMES, NO_COLUMN, PATH_NAMES, UNSET, Alias, Fields, Spelling, loosely
from .vectors import as_vector
