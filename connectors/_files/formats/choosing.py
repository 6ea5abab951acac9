"""Which reader a log needs, told from its content."""

import itertools
import re
from collections.abc import Iterator

from ..._records import Fields
from ..source import Source
from .batches import Batch
from .delimited import read_delimited
from .dsjson import read_dsjson
from .json_formats import read_json_lines, read_json_values
from .parquet import read_parquet

# The first pattern that matches the start of the text picks the reader.
_TEXT_FORMATS = (
    (r'\{.*"(_label_cost|_label_Action|_skipLearn)"', read_dsjson),
    (r"\[\s*([{\]]|\Z)|\{[ \t]*\n", read_json_values),
    (r"\{", read_json_lines),
    # So that a comment or a cut line at the top is reported as the bad JSON that it is.
    (r'(.*\n){1,3}\{"[^\t\n]*\}\n', read_json_lines),
    (r'(.*\n){1,3}\[\s*\{\s*"', read_json_values),
    (r"", read_delimited),
)


def read_batches(source: Source, fields: Fields) -> Iterator[Batch]:
    if source.head.startswith(b"PAR1"):
        return read_parquet(source)
    text, start, seen = source.text(), "", []
    for piece in text:
        seen.append(piece)
        start = (start + piece).lstrip()
        if "\n" in start or len(start) > 4096 or len(seen) > 1000:
            break
    reader = next(reader for pattern, reader in _TEXT_FORMATS if re.match(pattern, start))
    return reader(source, itertools.chain(seen, text), fields)
