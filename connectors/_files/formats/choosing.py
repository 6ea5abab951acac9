"""Which reader a file needs, told from its content."""

import itertools
import re
from collections.abc import Generator, Iterator

from ..._batches import MAX_RECORD, Batch, Column, Fields
from ..open_file import OpenFile
from .avro import read_avro
from .columnar import read_arrow, read_parquet
from .delimited import read_delimited
from .json_formats import read_json_frame, read_json_lines, read_json_values
from .text import as_utf8, declared_encoding
from .vowpal_json import read_dsjson, read_dsjson_array
from .vowpal_text import read_vowpal_text
from .workbook import read_workbook

# In each table, the first pattern that matches the start of the file decides.
_BINARY_FORMATS = {
    rb"PAR1": read_parquet,
    rb"ARROW1|FEA1|\xff\xff\xff\xff": read_arrow,
    rb"Obj\x01": read_avro,
    rb"PK\x03\x04": read_workbook,
}
_NOT_READ = {
    rb"\xd0\xcf\x11\xe0": "an old Excel workbook; save it as xlsx, or save it as CSV",
    rb"ORC[\x00-\x1f]": "an ORC file; export it as Parquet",
    rb"SQLite format|.{8}DUCK": "a database; export its table as Parquet or CSV",
    rb".{257}ustar": "a tar archive; unpack it, and give the folder",
    rb"\x04\x22\x4d\x18|\xff\x06\0\0sNaPpY|7z\xbc\xaf|Rar!": "in an unknown packing; unpack it",
    rb"\x80[\x02-\x05]": "a pickle, which is not safe to open; write the frame with to_parquet",
    rb"%PDF-|(?:[^\x00-\x08\x0e-\x19]{0,200}+[\x00-\x08\x0e-\x19]){4}": (
        "a binary file of a kind that is not read; export it as CSV, JSON Lines or Parquet"
    ),
}
_VW_KEY = rb'"(?i:_label_cost|_label_action|_skipLearn)"'
_TEXT_FORMATS = {
    rb"\[\s*\{(?![^\n]*\]\n\s*[\[{])(?s:.*)" + _VW_KEY: read_dsjson_array,
    rb"(.*\n){0,200}?\{.*" + _VW_KEY: read_dsjson,
    # A shared line or a label before the first bar, or bare candidates and then one with a label.
    rb"(shared\b[^|\n]*|[ \d]*\d+:[^|,;\n]+:[^|,;\n]+)\|": read_vowpal_text,
    rb"(('?\w+ ?)?\|[^\n]*\n+){1,1000}\d+:[^|\n]*:": read_vowpal_text,
    # A data frame: split, by columns with the usual index, all on one line, or by index.
    rb'\{\s*"columns":\s*\[|\{\s*"[^"]*":\s*\{\s*"0":(?![^\n]*\}\n\{)': read_json_frame,
    rb'\{"[^"]*":\{[^\n]*\n?\Z|\{\s*\n\s*"\d+":\s*\{': read_json_frame,
    rb"\[\s*([{\]]|\Z)|\{[ \t]*\n": read_json_values,
    rb"\{": read_json_lines,
    # So that a comment or a cut line at the top is reported as the bad JSON that it is.
    rb'(.*\n){1,3}\{"[^\t\n]*\}\n': read_json_lines,
    rb'(.*\n){1,3}\[\s*\{\s*"': read_json_values,
    rb"": read_delimited,
}


def read_batches(source: OpenFile, fields: Fields) -> Generator[Batch, None, None]:
    for batch in _reader(source, fields):
        for name, value in source.partition.items():
            if name not in batch.names():
                batch = batch.with_column(name, Column([value] * len(batch)))
        if len(batch):
            yield batch


def _reader(source: OpenFile, fields: Fields) -> Iterator[Batch]:
    for magic, reader in _BINARY_FORMATS.items():
        if re.match(magic, source.head):
            return reader(source, fields)
    for magic, what in _NOT_READ.items() if declared_encoding(source) is None else ():
        if re.match(magic, source.head, re.DOTALL):
            raise source.error(f"this is {what}")
    text, start, seen = as_utf8(source), b"", []
    for piece in text:
        seen.append(piece)
        start = (start + piece).lstrip()[: MAX_RECORD + 2]
        if b"\n" in start or len(start) > MAX_RECORD or len(seen) > 1000:
            break
    read = next(read for pattern, read in _TEXT_FORMATS.items() if re.match(pattern, start))
    return read(source, itertools.chain((seen.pop(0) for _ in range(len(seen))), text), fields)
