"""Files as a source of batches, and the sample of one that `plan` looks at."""

from .parts import find_parts
from .sample import read_sample
from .sources import log_files, table_file
