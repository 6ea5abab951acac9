"""Files as a source of batches, and the samples of them that `init` and `plan` look at."""

from .parts import find_parts
from .sample import read_sample
from .sources import log_files, table_file
from .survey import Survey, surveys_of
