"""One reader for each file format, all of which give batches of rows."""

from .choosing import read_batches
from .workbook import is_workbook
