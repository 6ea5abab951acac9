"""Checking many events at once, from lists, arrays, or pandas and polars objects."""

import contextlib
from collections.abc import Callable, Iterable, Sequence, Sized
from typing import Any, NamedTuple, Self

import numpy as np

from .._base.arrays import Floats, Indices
from .._base.errors import InvalidEvent
from .._base.limits import LEAST_SUM, MIN_PROPENSITY
from .._base.text import listing, quote
from .._base.times import now
from .._design import Design
from .rules import EventChecker
from .values import finite

_CELLS_AT_ONCE = 1 << 16  # so that they stay in the cache
_DOUBLE = np.dtype("<f8")


class Columns(NamedTuple):
    """n valid events. Per-arm arrays are (n, K), and a propensity that was not logged is NaN.

    Rewards are (n,), or (n, M) where the design names M metrics.
    """

    arms: Indices
    rewards: Floats
    propensities: Floats
    predictions: Floats | None = None
    policies: Floats | None = None  # (n, policies, K)
    segments: Indices | None = None
    covariates: Floats | None = None  # (n, covariates and histories), NaN where missing
    times: Floats | None = None  # in microseconds, NaN where unknown

    @classmethod
    def from_rows(
        cls, rows: bytes | bytearray, design: Design, predicted: bool = False, context: bool = True
    ) -> Self:
        """Rows without `context` have no policies, segment, time or covariates."""
        arm, size = len(design.measured), len(design.arms)
        named, segments, times, covariates = (
            (len(design.policies), design.segments, design.has_times, design.covariate_count)
            if context
            else (0, 0, 0, 0)
        )
        policies = arm + 1 + size
        segment = policies + named * size
        time = segment + segments
        width = time + times + covariates + size * predicted
        table: Floats = np.ndarray((len(rows) // 8 // width, width), _DOUBLE, rows)
        return cls(
            table[:, arm].astype(np.intp),
            table[:, :arm] if design.metrics else table[:, 0],
            table[:, arm + 1 : policies],
            table[:, -size:] if predicted else None,
            table[:, policies:segment].reshape(-1, named, size) if named else None,
            table[:, segment].astype(np.intp) if segments else None,
            table[:, -covariates:] if covariates else None,
            table[:, time] if times else None,
        )

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        columns: Any = zip(*parts, strict=True)
        return cls._make(None if each[0] is None else np.concatenate(each) for each in columns)

    def part(self, rows: slice) -> Self:
        return type(self)._make(None if each is None else each[rows] for each in self)

    def widened(self, size: int) -> Self:
        """With zeros for the arms that were added after these events."""
        if not (added := size - self.propensities.shape[1]):
            return self
        per_arm = {
            name: getattr(self, name) for name in ("propensities", "predictions", "policies")
        }
        return self._replace(
            **{
                name: np.pad(each, [(0, 0)] * (each.ndim - 1) + [(0, added)])
                for name, each in per_arm.items()
                if each is not None
            }
        )


def check_columns(
    checker: EventChecker, arms: Any, rewards: Any, propensities: Any, predictions: Any = None
) -> Columns:
    """All the events, or InvalidEvent for the first that `update` would refuse."""
    metrics = list(checker.design.rewards)
    if metrics and _is_frame(rewards):
        rewards = _by_name("rewards", rewards, "metrics", metrics, metrics)
    if propensities is None and isinstance(arms, Sized) and getattr(arms, "ndim", 1) != 0:
        propensities = np.tile(checker.by_split(), (len(arms), 1))
    given = {"arms": arms, "rewards": rewards, "propensities": propensities}
    if predictions is not None:
        checker.allow_predictions()
        given["predictions"] = predictions
    for name, values in given.items():
        if isinstance(values, str | bytes) or getattr(values, "ndim", 1) == 0:
            raise InvalidEvent(f"{name} must hold one entry for each event, not {quote(values)}")
        is_column = name == "arms" or (name == "rewards" and not metrics)
        if is_column and len(getattr(values, "shape", ())) > 1:
            raise InvalidEvent(f"{name} must be one column, not a table of shape {values.shape}")
    try:
        tables = {name: _by_arm(checker, name, given[name]) for name in list(given)[2:]}
        lengths = {name: len(values) for name, values in (given | tables).items()}
    except TypeError:
        raise InvalidEvent(f"{listing(given)} must each be a list, array or column") from None
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{length} {name}" for name, length in lengths.items())
        raise InvalidEvent(f"the columns differ in length: {found}")

    with contextlib.suppress(InvalidEvent):
        return _as_arrays(checker, arms, rewards, *tables.values())
    # Event by event, to read what NumPy cannot, or to say which is wrong.
    rows = bytearray()
    for index, event in enumerate(zip(arms, rewards, *tables.values(), strict=True)):
        try:
            rows += checker.row(*event[:3])
            if predictions is not None:
                rows += checker.predicted(event[3])
        except InvalidEvent as error:
            raise InvalidEvent(f"event at index {index}: {error}") from None
    return Columns.from_rows(rows, checker.design, predictions is not None, context=False)


def invalid_events(
    checker: EventChecker, arms: Indices, rewards: Floats, propensities: Floats
) -> dict[int, InvalidEvent]:
    """The errors of those that `update` would refuse. Rewards are (n, metrics).

    An event whose other propensities are all NaN has only the chosen arm's.
    """
    errors: dict[int, InvalidEvent] = {}
    chosen = propensities[np.arange(len(arms)), arms]
    partial = ~np.isnan(chosen) & (
        np.isnan(propensities) @ np.ones(propensities.shape[1]) == propensities.shape[1] - 1
    )
    labels, values = checker.design.arms, rewards if checker.design.metrics else rewards[:, 0]
    for kind, logged in ((~partial, propensities), (partial, chosen)):
        rows = np.flatnonzero(kind)
        own = (arms, values, logged) if kind.all() else (arms[rows], values[rows], logged[rows])

        def check(row: int, logged: Floats = logged) -> None:
            checker.row(labels[arms[row]], values[row].tolist(), logged[row].tolist())

        if len(rows):
            errors |= invalid_rows(check, rows[list(_extremes(*own, checker.any_value))], rows)
    return errors


def invalid_rewards(checker: EventChecker, rewards: Floats) -> dict[int, InvalidEvent]:
    values, rows = rewards if checker.design.metrics else rewards[:, 0], np.arange(len(rewards))
    suspects = _extreme_rewards(rewards, checker.any_value) if len(rows) else ()
    return invalid_rows(lambda row: checker.reward(values[row].tolist()), suspects, rows)


def invalid_rows(
    check: Callable[[int], Any], extremes: Iterable[Any], rows: Indices
) -> dict[int, InvalidEvent]:
    """The errors of the rows that fail `check`. All are visited only if an extreme fails."""
    errors = {}
    for visited in (extremes, rows.tolist()):
        for row in visited:
            try:
                check(row)
            except InvalidEvent as error:
                errors[int(row)] = error.with_traceback(None)
        if not errors:
            break
    return errors


def with_context(
    checker: EventChecker, events: Columns, policies: Any, segments: Any, covariates: Any
) -> Columns:
    """It may admit new segments, so call it last."""
    design, context, count = checker.design, checker.context, len(events.arms)
    events = events._replace(
        policies=context.columns(policies, count),
        covariates=context.covariate_columns(covariates, count),
        times=np.full(count, float(now())) if design.has_times else None,
    )
    if not design.segments:
        return events if segments is None else context.refuse_segments()
    given = [None] * count if segments is None else segments
    if isinstance(given, str) or not hasattr(given, "__len__") or len(given) != count:
        raise InvalidEvent(f"segments must have a value for each of the {count} events")
    return events._replace(segments=np.array(context.segments.admit(design, given), np.intp))


def _is_frame(table: Any) -> bool:
    return hasattr(table, "columns") or isinstance(table, dict)


def _by_arm(checker: EventChecker, name: str, table: Any) -> Any:
    """Put the columns of a frame or mapping in arm order. They are named `<arm>` or `p_<arm>`."""
    if not _is_frame(table):
        return table
    arms = checker.design.arms
    prefixed = checker.prefixed(name, list(getattr(table, "columns", table)))
    return _by_name(name, table, "arms", arms, prefixed or list(map(str, arms)))


def _by_name(name: str, table: Any, kind: str, labels: Sequence[Any], keys: list[str]) -> Any:
    found = {str(column): column for column in getattr(table, "columns", table)}
    columns = {key: np.asarray(table[found[key]]) for key in keys if key in found}
    if any(each.ndim != 1 for each in columns.values()) or len({*map(len, columns.values())}) > 1:
        raise InvalidEvent(f"{name} must have one column of equal length for each of the {kind}")
    if name == "propensities" and all(each.dtype.kind == "f" for each in columns.values()):
        filled = {key: np.where(np.isnan(each), 0.0, each) for key, each in columns.items()}
        columns = filled if _sum_to_one(filled) else columns
    if len(columns) < len(keys) and not (name == "propensities" and _sum_to_one(columns)):
        raise InvalidEvent(
            f"{name} needs a column named for each of the {kind} {listing(labels)}; it has "
            f"{listing(found)}"
        )
    zeros = np.zeros(len(next(iter(columns.values()))))
    return np.column_stack([columns.get(key, zeros) for key in keys])


def _sum_to_one(columns: dict[str, Any]) -> bool:
    numeric = all(each.dtype.kind in "biuf" for each in columns.values())
    return numeric and bool(np.all(sum(columns.values()) >= LEAST_SUM))


def _as_arrays(
    checker: EventChecker, arms: Any, rewards: Any, propensities: Any, predictions: Any = None
) -> Columns:
    shape = len(arms), len(checker.design.arms)
    caps = checker.caps if checker.design.metrics else []
    values = _numbers(rewards, (len(arms), len(caps)) if caps else shape[:1])
    defaults = [metric.default for metric in checker.design.rewards.values()]
    if any(each is not None for each in defaults):
        values = np.where(np.isnan(values), np.array(defaults, np.float64), values)
    logged = _numbers(propensities, shape, shape[:1])
    positions = _positions(checker.design.positions, arms)
    for index in _extremes(positions, values, logged, checker.any_value):
        checker.row(checker.design.arms[positions[index]], values[index].tolist(), logged[index])
    if caps:
        values = np.minimum(values, caps)
    if predictions is not None:
        predictions = _numbers(predictions, shape)
        finite("prediction", np.abs(predictions).max())
    if logged.ndim == 1:
        chosen, logged = logged, np.full(shape, np.nan)
        logged[np.arange(len(chosen)), positions] = chosen
    return Columns(positions, values, logged, predictions)


def _extremes(arms: Indices, rewards: Floats, propensities: Floats, any_value: bool) -> set[Any]:
    """Each rule is a limit, so if these events keep the rules, all do. A NaN is an extreme too."""
    table = propensities.reshape(len(arms), -1)
    found = _extreme_rewards(rewards, any_value)
    ones = np.ones(table.shape[1])
    length = max(_CELLS_AT_ONCE // len(ones), 1)
    for start in range(0, len(table), length):
        part = table[start : start + length]
        least, totals = part.argmin(), part.dot(ones)
        rows = [least // len(ones), part.argmax() // len(ones), totals.argmin(), totals.argmax()]
        if part.item(least) < MIN_PROPENSITY and len(ones) > 1:
            rows.append(part[np.arange(len(part)), arms[start : start + length]].argmin())
        found.update(start + row for row in rows)
    return found


def _extreme_rewards(rewards: Floats, any_value: bool) -> set[Any]:
    found = set()
    for each in rewards.reshape(len(rewards), -1).T:
        found |= {each.argmin(), each.argmax()}
        if not any_value:
            found.add((each != each.round()).argmax())
    return found


def _numbers(values: Any, *shapes: tuple[int, ...]) -> Floats:
    with contextlib.suppress(ValueError):
        array = np.asarray(values)
        usable = array.dtype.kind in "biuf" and array.size and not np.ma.is_masked(values)
        if usable and array.shape in shapes:
            return array.astype(np.float64, copy=False)
    raise InvalidEvent("not an array of numbers")


def _positions(positions: dict[Any, int], arms: Any) -> Indices:
    labels: Any = arms if isinstance(arms, list | tuple) else np.asarray(arms)
    with contextlib.suppress(KeyError, TypeError):
        if not np.ma.is_masked(arms):
            found = _search(positions, labels) if isinstance(labels, np.ndarray) else None
            if found is None:
                found = np.fromiter(map(positions.__getitem__, labels), np.intp, len(labels))
            return found
    raise InvalidEvent("not a column of arms")


def _search(positions: dict[Any, int], labels: Any) -> Indices | None:
    """Look up an array of whole numbers or strings at once. None if one is not found."""
    kind = str if labels.dtype.kind == "U" else int
    known = np.array(sorted(label for label in positions if isinstance(label, kind)))
    if not len(known) or known.dtype.kind != labels.dtype.kind or labels.ndim != 1:
        return None
    places: Indices = np.array([positions[label] for label in known.tolist()], np.intp)
    numbered = places.tolist() == known.tolist() == list(range(len(known)))
    if numbered and 0 <= labels.min() <= labels.max() < len(known):
        return labels.astype(np.intp, copy=False)  # type: ignore[no-any-return]
    found = np.minimum(known.searchsorted(labels), len(known) - 1)
    return places.take(found) if (known.take(found) == labels).all() else None
