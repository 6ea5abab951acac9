"""One reader for each file format, all of which give batches of rows."""

from .batches import Batch, Broken, Table
from .cell_index import Cells
from .choosing import read_batches
