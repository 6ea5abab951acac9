"""JSON Lines, and JSON that is one array or a run of indented objects."""

import json
import re
from collections.abc import Iterator

from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.paths import Record

from ..._records import MAX_RECORD, Fields, decode
from ..source import Source
from .batches import Batch, Broken, Records

_BETWEEN = re.compile(r"[\s,]*")


def read_json_lines(source: Source, text: Iterator[str], fields: Fields) -> Iterator[Batch]:
    for first, piece in source.whole_lines(text):
        lines = {
            number: line for number, line in enumerate(piece.split("\n"), first) if line.strip()
        }
        yield Records(list(lines), list(map(_record, lines.values())))


def read_json_values(source: Source, text: Iterator[str], fields: Fields) -> Iterator[Batch]:
    """One value at a time, so that a large array is never in memory."""
    find_end = json.JSONDecoder().raw_decode
    line, buffer, open_array, problem = 1, "", False, ""
    for piece in text:
        buffer += piece
        lines: list[int] = []
        rows: list[Record] = []
        position = 0
        while True:
            between = _BETWEEN.match(buffer, position)
            assert between is not None
            line, position = line + between[0].count("\n"), between.end()
            if position == len(buffer):
                break
            if buffer[position] == ("]" if open_array else "["):
                open_array, position = not open_array, position + 1
                continue
            try:
                end = find_end(buffer, position)[1]
            except (ValueError, RecursionError) as error:
                problem = getattr(error, "msg", "nested too deeply")
                break  # perhaps only cut by the end of the piece
            lines.append(line)
            rows.append(_record(buffer[position:end]))
            line, position = line + buffer.count("\n", position, end), end
        buffer = buffer[position:]
        yield Records(lines, rows)
        if len(buffer) > MAX_RECORD:
            cause = f"not valid JSON ({problem}), or over the limit of {MAX_RECORD:,} characters"
            raise source.error(cause, line)
    if buffer or open_array:
        raise source.error(f"not valid JSON: {problem if buffer else 'the array never ends'}", line)


def _record(text: str) -> Record:
    try:
        return decode(text)
    except InvalidEvent as error:
        return Broken(str(error))
