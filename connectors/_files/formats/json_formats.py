"""JSON Lines, and JSON that is one array, a run of indented objects or a whole data frame."""

import contextlib
import json
import re
from collections.abc import Iterator
from typing import Any

import msgspec
import numpy as np

from ..._batches import MAX_RECORD, Batch, Fields, joined, without_lone_surrogates
from ..open_file import OpenFile
from .text import whole_lines

_BETWEEN = re.compile(r"[\s,]*")
_LARGEST_FRAME = 256 << 20
_ROWS_IN_BATCH = 50_000


def read_json_lines(source: OpenFile, text: Iterator[bytes], fields: Fields) -> Iterator[Batch]:
    for first, data, ends in whole_lines(source, text):
        lines = first + np.arange(len(ends))
        if (np.frombuffer(data, np.uint8)[ends - 1] != ord("}")).any():  # perhaps some are blank
            texts = [each.strip() for each in data.split(b"\n")[:-1]]
            lines, (data, ends) = lines[list(map(bool, texts))], joined(list(filter(None, texts)))
        yield Batch.of_json(data, ends, lines)


def read_json_values(source: OpenFile, text: Iterator[bytes], fields: Fields) -> Iterator[Batch]:
    for lines, values in json_values(source, text):
        yield Batch.of_json(*joined(values), lines)


def json_values(source: OpenFile, text: Iterator[bytes]) -> Iterator[tuple[list[int], list[bytes]]]:
    """One value at a time, so that a large array is never in memory."""
    find_end = json.JSONDecoder().raw_decode
    line, buffer, open_array, problem = 1, "", False, ""
    for piece in text:
        buffer += piece.decode()
        lines, values, position = [], [], 0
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
            values.append(buffer[position:end].encode())
            line, position = line + buffer.count("\n", position, end), end
        buffer = buffer[position:]
        yield lines, values
        if len(buffer) > MAX_RECORD:
            cause = f"not valid JSON ({problem}), or over the limit of {MAX_RECORD:,} characters"
            raise source.error(cause, line)
    if buffer or open_array:
        raise source.error(f"not valid JSON: {problem if buffer else 'the array never ends'}", line)


def read_json_frame(source: OpenFile, text: Iterator[bytes], fields: Fields) -> Iterator[Batch]:
    """What pandas' `to_json` writes by default. It goes by columns, so it must be read whole."""
    data = bytearray()
    for piece in text:
        data += piece
        if len(data) > _LARGEST_FRAME:
            raise source.error(
                f"this JSON is one value of over {_LARGEST_FRAME >> 20} MB, which is the limit; "
                "write it with orient='records' and lines=True"
            )
    columns = None
    with contextlib.suppress(ValueError, RecursionError, TypeError, LookupError, AttributeError):
        columns = _frame_columns(msgspec.json.decode(without_lone_surrogates(bytes(data))), fields)
    if not columns:  # it only began like one
        is_indented = re.match(rb"\s*\{\s*\n", data)
        yield from (read_json_values if is_indented else read_json_lines)(
            source, iter([bytes(data)]), fields
        )
        return
    source.unit, length = "row", len(next(iter(columns.values())))
    for start in range(0, length, _ROWS_IN_BATCH):
        own = {name: cells[start : start + _ROWS_IN_BATCH] for name, cells in columns.items()}
        yield Batch.of_columns(own, np.arange(start, min(start + _ROWS_IN_BATCH, length)) + 1)


def _frame_columns(frame: dict[str, Any], fields: Fields) -> dict[str, list[Any]] | None:
    if {"columns", "data"} <= frame.keys():
        return dict(zip(frame["columns"], map(list, zip(*frame["data"], strict=True)), strict=True))
    inner = list(next(iter(frame.values())))
    if len(frame) < 2 or any(list(each.keys()) != inner for each in frame.values()):
        return None
    numbered = all(map(str.isdecimal, frame)) and not all(map(str.isdecimal, inner))
    if numbered or {fields.arm, fields.timestamp} & set(inner):  # by rows
        return {name: [row[name] for row in frame.values()] for name in inner}
    return {name: list(cells.values()) for name, cells in frame.items()}
