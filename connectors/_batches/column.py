"""The cells of one field, and how a rule for one cell is applied to them all."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from streaming_ci._base.arrays import Mask, Whole
from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.paths import TYPED_FIELDS, inside, typed_value
from streaming_ci._base.text import is_empty, is_missing, label

from .arrow import contents, present, taken, to_list, to_numpy, trues
from .embedded import embedded, embedded_objects
from .faults import Faults, bare
from .quantity import Quantity
from .vectors import as_vector

_SPACE, _LONGEST_NULL = ord(" "), 4
_ARROW_TYPES = {
    frozenset(kinds): kind
    for kinds, kind in (
        ([str], pa.string()),
        ([int], pa.int64()),
        ([float], pa.float64()),
        ([int, float], pa.float64()),
        ([bool], pa.bool_()),
    )
}


class Entries(NamedTuple):
    """Cells from within the rows' lists or mappings. Their keys are places in a list, or names."""

    rows: Whole
    keys: "Whole | Column | str"
    values: "Column"


class Column:
    """An Arrow array, or a list of Python's values where those are of no single plain type."""

    def __init__(self, cells: Any) -> None:
        self.cells = _from_list(cells) if isinstance(cells, list) else _plain(cells)
        self.type = None if isinstance(self.cells, list) else self.cells.type
        self._children: dict[str, Column] = {}
        self._parsed: tuple[Column, Faults] | None = None

    def __len__(self) -> int:
        return len(self.cells)

    def __reduce__(self) -> Any:
        return Column, (self.cells,)

    @property
    def is_text(self) -> bool:
        return bool(self.type == pa.string())

    @property
    def is_numeric(self) -> bool:
        return self.type in (pa.float64(), pa.int64(), pa.uint64())

    @property
    def is_absent(self) -> bool:
        return self.type is not None and self.cells.null_count == len(self)

    def take(self, rows: NDArray[Any]) -> "Column":
        if self.type is None:
            return Column([self.cells[row] for row in rows.tolist()])
        return Column(taken(self.cells, rows))

    def values(self, start: int = 0, stop: int | None = None) -> list[Any]:
        cells = self.cells[start:stop]
        return cells if self.type is None else to_list(cells)

    def cell(self, row: int) -> Any:
        return self.values(row, row + 1)[0]

    def distinct(self) -> tuple[NDArray[Any], list[Any]]:
        """Its values, and which of them each row has."""
        if self.is_absent:
            return np.zeros(len(self), np.intp), [None]
        if self.type is None or pa.types.is_nested(self.type):
            return np.arange(len(self)), self.values()
        encoded = pc.dictionary_encode(self.cells, null_encoding="encode")
        return to_numpy(encoded.indices, np.int32), to_list(encoded.dictionary)

    def apply(
        self, rule: Callable[[Any], Any], faults: Faults, fill: Any = None
    ) -> tuple[NDArray[Any], list[Any]]:
        """Like `distinct`, with the rule's result for each value, or `fill` where it fails."""
        (codes, values), errors = self.distinct(), {}
        results = [fill] * len(values)
        for code, value in enumerate(values):
            try:
                results[code] = rule(value)
            except InvalidEvent as error:
                errors[code] = bare(error)
        if errors:
            faults.flag(np.isin(codes, list(errors)), lambda row: errors[int(codes[row])])
        return codes, results

    def mapped(self, rule: Callable[[Any], Any], faults: Faults, fill: Any) -> NDArray[Any]:
        codes, results = self.apply(rule, faults, fill)
        mapped: NDArray[Any] = np.array(results, type(fill)).take(codes, axis=0)
        return mapped

    def where(self, test: Callable[[Any], bool]) -> Mask:
        return self.mapped(test, Faults(), False)

    def labels(self) -> tuple[NDArray[Any], list[str]]:
        return self.apply(lambda value: "" if value is None else label(value), Faults())

    def empty(self) -> Mask:
        if self.type is None:
            return self.where(is_empty)
        if not self.is_text:
            return ~present(self.cells)
        empty: Mask = ~present(self.cells) | (contents(self.cells)[1] == 0)
        return empty if self.is_graphic() else empty | trues(pc.utf8_is_space(self.cells))

    def missing(self) -> Mask:
        missing = self.empty()
        if self.type == pa.float64():
            missing |= np.isnan(to_numpy(self.cells, np.float64))
        elif self.type is None:
            missing |= self.where(is_missing)
        elif self.is_text:
            short = np.flatnonzero(~missing & (contents(self.cells)[1] <= _LONGEST_NULL))
            missing[short] = self.take(short).where(is_missing)
        return missing

    def spells(self, name: str) -> Mask:
        """The cells that hold just this text."""
        if (
            self.is_text
            and not trues(pc.ends_with(pc.ascii_rtrim_whitespace(self.cells), name)).any()
        ):
            return np.zeros(len(self), np.bool_)
        return self.where(lambda cell: isinstance(cell, str) and cell.strip() == name)

    def is_graphic(self) -> bool:
        """Whether it is all ASCII text with no spaces, which no rule would tidy."""
        data = contents(self.cells)[0].view(np.int8) if self.is_text else None
        return data is not None and (not len(data) or bool(data.min() > _SPACE))

    def names(self) -> list[str]:
        if self.type is None:
            return list(
                {name: None for cell in self.cells if isinstance(cell, dict) for name in cell}
            )
        return [field.name for field in self.type] if pa.types.is_struct(self.type) else []

    def child(self, key: str) -> "Column":
        """What each cell has under a name or at a place. Text is taken for JSON."""
        if key not in self._children:
            self._children[key] = self._child(key)
        return self._children[key]

    def parsed(self) -> tuple["Column", Faults]:
        """Give the cells with any text taken for JSON, and the rows whose text does not parse."""
        if not self._may_embed():
            return self, Faults()
        if self._parsed is None:
            faults = Faults()
            cells = embedded_objects(self.values()) if self.is_text else None
            if cells is None:
                codes, values = self.apply(embedded, faults)
                cells = [values[code] for code in codes.tolist()]
            self._parsed = Column(cells), faults
        return self._parsed

    def typed(self) -> "Column":
        """With the one value that is set in the place of each cell that has several types."""
        is_plain = TYPED_FIELDS.isdisjoint(self.names())
        return self if is_plain else Column(list(map(typed_value, self.values())))

    def entries(self, faults: Faults) -> Iterator[Entries]:
        """The insides of the cells that are lists or mappings, however they are written."""
        if self.is_absent or self.is_numeric:
            return
        if self.type is not None and pa.types.is_struct(self.type) and not self._wraps_a_list():
            for name in self.names():
                rows = np.flatnonzero(~self.child(name).empty())
                child = self.child(name)
                yield Entries(rows, name, child if len(rows) == len(self) else child.take(rows))
        elif (
            self.type is not None
            and pa.types.is_list(self.type)
            and not pa.types.is_nested(self.type.value_type)
        ):
            lengths = np.where(
                self.empty(), 0, to_numpy(pc.list_value_length(self.cells), np.int32)
            )
            yield _listed(lengths, Column(self.cells.flatten()))
        else:
            codes, vectors = self.apply(as_vector, faults)
            cells = [vectors[code] for code in codes.tolist()]
            for kind in {type(each) for each in vectors} & {list, dict}:
                own = [each if type(each) is kind else kind() for each in cells]
                inside = itertools.chain.from_iterable(
                    own if kind is list else map(dict.values, own)
                )
                lengths = np.fromiter(map(len, own), np.int64, len(own))
                found = _listed(lengths, Column(list(inside)))
                if kind is dict:
                    found = found._replace(keys=Column(list(itertools.chain(*own))))
                yield found

    def _may_embed(self) -> bool:
        if self.type is None:
            return not {str, bytes, Quantity}.isdisjoint(map(type, self.cells))
        return self.type in (pa.string(), pa.binary()) and not self.is_absent

    def _wraps_a_list(self) -> bool:
        return bool(self.type.num_fields == 1 and pa.types.is_nested(self.type[0].type))  # type: ignore[union-attr, index]

    def _lists_pairs(self) -> bool:
        item = self.type.value_type if self.type and pa.types.is_list(self.type) else None
        is_struct = item is not None and pa.types.is_struct(item)
        return is_struct and {each.name for each in item} == {"key", "value"}  # type: ignore[union-attr]

    def _child(self, key: str) -> "Column":
        if self.type is not None and pa.types.is_struct(self.type):
            places = self.type.get_all_field_indices(key)
            return Column(
                pc.struct_field(self.cells, places[-1:]) if places else pa.nulls(len(self))
            )
        if self.is_absent or self.is_numeric:
            return Column(pa.nulls(len(self)))
        if self._may_embed():
            return self.parsed()[0].child(key)
        if self._lists_pairs() and not key.isdecimal():
            pairs, places = self.cells.flatten(), np.full(len(self), -1)
            found = np.flatnonzero(Column(pairs).child("key").where(lambda name: name == key))[::-1]
            places[to_numpy(pc.list_parent_indices(self.cells), np.int64)[found]] = found
            return Column(taken(pc.struct_field(pairs, "value"), places.clip(0), places >= 0))
        if self.type is None and not any(isinstance(cell, list) for cell in self.cells):
            return Column(
                [cell.get(key) if isinstance(cell, dict) else None for cell in self.cells]
            )
        return Column([_inside(cell, key) for cell in self.values()])


def _inside(cell: Any, key: str) -> Any:
    if isinstance(cell, list) and (found := inside(cell, key)) is not None:
        return found
    with contextlib.suppress(InvalidEvent):
        if isinstance(mapping := cell if isinstance(cell, dict) else as_vector(cell), dict):
            return mapping.get(key)
    return None


def _listed(lengths: NDArray[Any], values: Column) -> Entries:
    rows = np.repeat(np.arange(len(lengths)), lengths)
    return Entries(rows, np.arange(len(rows)) - (np.cumsum(lengths) - lengths)[rows], values)


def _from_list(cells: list[Any]) -> Any:
    if not (kinds := frozenset(map(type, cells)) - {type(None)}):
        return pa.nulls(len(cells))
    with contextlib.suppress(KeyError, OverflowError, UnicodeError, pa.ArrowException):
        return pa.array(cells, _ARROW_TYPES[kinds])
    return cells


def _plain(array: Any) -> Any:
    """With one type for each kind of value."""
    array, types = array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array, pa.types
    if (kind := array.type) in (pa.string(), pa.float64(), pa.int64(), pa.uint64(), pa.null()):
        return array
    if types.is_dictionary(kind):
        if types.is_string_view(kind.value_type):  # which Arrow cannot take from
            return _plain(array.dictionary).take(array.indices)
        return _plain(array.dictionary_decode())
    if types.is_timestamp(kind):  # Python has no nanoseconds, and named zones may be unknown here
        return array.cast(pa.timestamp("us", kind.tz and "UTC"), safe=False)
    if types.is_decimal(kind):
        with contextlib.suppress(
            pa.ArrowException
        ):  # whole numbers may be ids, which a float spoils
            whole = array.cast(pa.decimal256(76, 0))
            with contextlib.suppress(pa.ArrowException):
                return whole.cast(pa.int64())
            return whole.cast(pa.string())
    if types.is_decimal(kind) or types.is_float32(kind):  # through text, so that 0.1 stays 0.1
        return array.cast(pa.string()).cast(pa.float64())
    if types.is_binary(kind) or types.is_large_binary(kind) or types.is_binary_view(kind):
        with contextlib.suppress(pa.ArrowException):  # some writers do not mark their text as text
            return array.cast(pa.string())
    if types.is_large_list(kind) or types.is_fixed_size_list(kind):
        return array.cast(pa.list_(kind.value_type))
    for fits, plain in (
        (types.is_integer(kind), pa.int64()),
        (types.is_floating(kind), pa.float64()),
        (types.is_large_string(kind) or types.is_string_view(kind), pa.string()),
    ):
        if fits:
            return array.cast(plain)
    return array.to_pylist() if isinstance(kind, pa.BaseExtensionType) else array
