"""Checking many events at once, from lists, arrays, or pandas and polars objects."""

from typing import Any, NamedTuple, Self

import numpy as np

from .._accumulator.block import Floats, Indices
from .._base.errors import InvalidEvent
from .._base.limits import LEAST_SUM, MAX_REWARD, MIN_PROPENSITY, MOST_SUM
from .._base.text import listing, quote
from .rules import EventChecker

_CELLS_AT_ONCE = 1 << 16
_DOUBLE = np.dtype("<f8")


class Columns(NamedTuple):
    """n valid events. Per-arm arrays are (n, K), and a propensity that was not logged is NaN."""

    arms: Indices
    rewards: Floats
    propensities: Floats
    predictions: Floats | None = None

    @classmethod
    def from_rows(cls, rows: bytes | bytearray, size: int, predicted: bool = False) -> Self:
        width = 2 + size * (1 + predicted)
        table: Floats = np.ndarray((len(rows) // 8 // width, width), _DOUBLE, rows)
        predictions = table[:, 2 + size :] if predicted else None
        return cls(table[:, 1].astype(np.intp), table[:, 0], table[:, 2 : 2 + size], predictions)


def check_columns(
    checker: EventChecker, arms: Any, rewards: Any, propensities: Any, predictions: Any = None
) -> Columns:
    """All the events, or InvalidEvent for the first that `update` would refuse."""
    size = len(checker.design.arms)
    given = {"arms": arms, "rewards": rewards, "propensities": propensities}
    if predictions is not None:
        checker.allow_predictions()
        given["predictions"] = predictions
    for name, values in given.items():
        if isinstance(values, str | bytes) or getattr(values, "ndim", 1) == 0:
            raise InvalidEvent(f"{name} must hold one entry for each event, not {quote(values)}")
        if name in ("arms", "rewards") and len(getattr(values, "shape", ())) > 1:
            raise InvalidEvent(f"{name} must be one column, not a table of shape {values.shape}")
    try:
        tables = {name: _by_arm(checker, name, given[name]) for name in list(given)[2:]}
        lengths = {name: len(values) for name, values in (given | tables).items()}
    except TypeError:
        raise InvalidEvent(f"{listing(given)} must each be a list, array or column") from None
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{length} {name}" for name, length in lengths.items())
        raise InvalidEvent(f"the columns differ in length: {found}")

    columns = _quickly(checker, arms, rewards, tables["propensities"], tables.get("predictions"))
    if columns is not None:
        return columns
    rows = bytearray()
    for index, event in enumerate(zip(arms, rewards, *tables.values(), strict=True)):
        try:
            rows += checker.row(*event[:3])
            if predictions is not None:
                rows += checker.predictions(event[3])
        except InvalidEvent as error:
            raise InvalidEvent(f"event at index {index}: {error}") from None
    return Columns.from_rows(rows, size, predictions is not None)


def _by_arm(checker: EventChecker, name: str, table: Any) -> Any:
    """Put the columns of a frame or mapping in arm order. They are named `<arm>` or `p_<arm>`."""
    if not (hasattr(table, "columns") or isinstance(table, dict)):
        return table
    found = {str(column): column for column in getattr(table, "columns", table)}
    arms = checker.design.arms
    for prefix in ("p_", "") if name == "propensities" else ("",):
        if all(f"{prefix}{arm}" in found for arm in arms):
            columns = [np.asarray(table[found[f"{prefix}{arm}"]]) for arm in arms]
            if any(column.ndim != 1 or len(column) != len(columns[0]) for column in columns):
                raise InvalidEvent(f"{name} must have one column of equal length for each arm")
            return np.column_stack(columns)
    raise InvalidEvent(
        f"{name} needs a column named for each of the arms {listing(arms)}; it has {listing(found)}"
    )


def _quickly(
    checker: EventChecker, arms: Any, rewards: Any, propensities: Any, predictions: Any
) -> Columns | None:
    """The vectorised check. None leaves the verdict, and its wording, to the check of one event."""
    shape = (len(arms), len(checker.design.arms))
    positions, values, logged = _positions(checker, arms), _numbers(rewards), _numbers(propensities)
    if positions is None or values is None or logged is None or values.ndim != 1 or not shape[0]:
        return None
    if not checker.low <= values.min() <= values.max() <= checker.high:
        return None
    if checker.design.interval == "wilson" and (values != (values > 0.0)).any():
        return None
    if predictions is not None:
        predictions = _numbers(predictions)
        if predictions is None or predictions.shape != shape:
            return None
        if not np.abs(predictions).max() <= MAX_REWARD:
            return None
    if logged.ndim == 1:
        if not (checker.design.chosen_suffices and logged.min() >= MIN_PROPENSITY):
            return None
        if logged.max() > 1.0:
            return None
        chosen, logged = logged, np.full(shape, np.nan)
        logged[np.arange(shape[0]), positions] = chosen
    elif logged.shape != shape or not _valid_vectors(positions, logged):
        return None
    return Columns(positions, values, logged, predictions)


def _valid_vectors(positions: Indices, vectors: Floats) -> bool:
    ones = np.ones(vectors.shape[1])
    rows = max(_CELLS_AT_ONCE // len(ones), 1)
    for start in range(0, len(vectors), rows):
        part = vectors[start : start + rows]
        least = part.min()
        if not (least >= 0.0 and part.max() <= 1.0):
            return False
        totals = part @ ones
        if not LEAST_SUM <= totals.min() <= totals.max() <= MOST_SUM:
            return False
        if least < MIN_PROPENSITY:
            chosen = part[np.arange(len(part)), positions[start : start + rows]]
            if chosen.min() < MIN_PROPENSITY:
                return False
    return True


def _numbers(values: Any) -> Floats | None:
    if np.ma.is_masked(values):
        return None
    try:
        array = np.asarray(values)
    except ValueError:
        return None
    return array.astype(np.float64, copy=False) if array.dtype.kind in "biuf" else None


def _positions(checker: EventChecker, arms: Any) -> Indices | None:
    positions = checker.design.positions
    if np.ma.is_masked(arms):
        return None
    labels = arms if isinstance(arms, list | tuple) else np.asarray(arms)
    if isinstance(labels, np.ndarray):
        if labels.ndim != 1 or not len(labels):
            return None
        if labels.dtype.kind in "iU":
            return _search(positions, labels)
    try:
        return np.fromiter(map(positions.__getitem__, labels), np.intp, len(labels))
    except (KeyError, TypeError):
        return None


def _search(positions: dict[Any, int], labels: Any) -> Indices | None:
    kind = str if labels.dtype.kind == "U" else int
    known = np.array(sorted(label for label in positions if isinstance(label, kind)))
    if not len(known) or known.dtype.kind != labels.dtype.kind:
        return None
    places: Indices = np.array([positions[label] for label in known.tolist()], np.intp)
    if kind is int and known[-1] - known[0] == len(known) - 1:  # no gaps, so no need to search
        if not known[0] <= labels.min() <= labels.max() <= known[-1]:
            return None
        own_places = np.array_equal(places, known)
        return labels.astype(np.intp, copy=False) if own_places else places.take(labels - known[0])  # type: ignore[no-any-return]
    found = np.minimum(known.searchsorted(labels), len(known) - 1)
    return places.take(found) if (known.take(found) == labels).all() else None
