"""The rules for what an event says of its unit: policies' choices, a segment and covariates."""

import functools
import math
import struct
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from .._base.arrays import Floats
from .._base.errors import InvalidEvent
from .._base.text import listing, quote, unknown
from .._base.times import now
from .._design import Design
from .segments import Segments
from .values import covariate

_NUMBER = struct.Struct("<d")
_REMEMBERED = 256


def _missing(names: list[str]) -> InvalidEvent:
    return InvalidEvent(f"policy {listing(names)} is missing; every event needs its choice")


def _covariate_column(name: str, given: Any, count: int) -> Floats:
    values = np.asarray(given, object if isinstance(given, list | tuple) else None)
    if values.shape != (count,):
        raise InvalidEvent(
            f"covariate {quote(name)} must have a value for each of the {count} events"
        )
    if isinstance(given, np.ma.MaskedArray):
        values = np.where(given.mask, np.nan, values)
    # A column of numbers keeps the rule if its largest does.
    is_numeric = values.dtype.kind in "biuf"
    table = values.astype(np.float64) if is_numeric else np.empty(count)
    for index in [int(np.fmax(np.abs(table), 0.0).argmax())] if is_numeric else range(count):
        try:
            table[index] = covariate(name, values[index])
        except InvalidEvent as error:
            raise InvalidEvent(f"event at index {index}: {error}") from None
    return table


class ContextChecker:
    """`distribution` checks a mapping or a list of probabilities, and gives them in arm order."""

    def __init__(
        self, design: Design, segments: Segments, distribution: Callable[[Any], list[float]]
    ) -> None:
        self._design, self.segments, self._distribution = design, segments, distribution
        self._pack = struct.Struct(f"<{len(design.arms)}d").pack
        self._remembered = functools.lru_cache(_REMEMBERED)(
            lambda *given: self._choices(dict(given))
        )
        self._certain: dict[Any, bytes] = {}  # the probabilities of a policy that picks one arm
        self._pack_covariates = struct.Struct(f"<{design.covariate_count}d").pack
        self._no_history = [math.nan] * len(design.histories)  # until a join fills it in

    def packed(
        self, policies: Any, segment: Any, covariates: Any, time: int | None = None
    ) -> bytes:
        """Give what goes after a row's propensities. The time is now unless it is given.

        It may admit a new segment, so call it last.
        """
        try:
            packed = self._remembered(*policies.items())
        except (AttributeError, TypeError):  # such as probabilities, which cannot be hashed
            packed = self._choices(policies)
        last = b""
        if covariates is not None or self._design.covariate_count:
            values = map(covariate, self._design.covariates, self._covariates_in_order(covariates))
            last = self._pack_covariates(*values, *self._no_history)
        if self._design.has_times:
            last = _NUMBER.pack(now() if time is None else time) + last
        if not self._design.segments:
            return packed + last if segment is None else self.refuse_segments()
        number = self.segments.numbers.get(segment) if type(segment) is str else None
        if number is None:
            (number,) = self.segments.admit(self._design, [segment])
        return packed + _NUMBER.pack(number) + last

    def covariate_columns(self, covariates: Any, count: int) -> Floats | None:
        """(n, covariates and histories), from a mapping of columns or a frame."""
        names = self._design.covariates
        if names and hasattr(covariates, "columns"):
            if lacking := [name for name in names if name not in covariates.columns]:
                raise InvalidEvent(f"the frame has no column for covariate {listing(lacking)}")
            covariates = {name: covariates[name] for name in names}
        table = np.full((count, self._design.covariate_count), np.nan)
        for place, given in enumerate(self._covariates_in_order(covariates)):
            if given is not None:
                table[:, place] = _covariate_column(names[place], given, count)
        return table if table.size else None

    def _covariates_in_order(self, covariates: Any) -> list[Any]:
        names, given = self._design.covariates, {} if covariates is None else covariates
        if not hasattr(given, "items"):
            raise InvalidEvent(f"covariates must map each name to its value, not {quote(given)}")
        for name, _ in given.items():
            if not names:
                raise InvalidEvent(
                    "this experiment has no covariates; name them, as in "
                    f"covariates=[{quote(name)}]"
                )
            if name not in names:
                raise InvalidEvent(unknown("covariate", name, names))
        return [given.get(name) for name in names]

    def columns(self, policies: Any, count: int) -> Floats | None:
        """(n, policies, K), from a mapping or a frame that has each policy's n choices."""
        if hasattr(policies, "columns"):
            found = {str(each).removeprefix("policy_"): each for each in policies.columns}
            policies = {
                name: policies[found[name]] for name in self._design.policies if name in found
            }
        tables = []
        for name, choices in zip(self._design.policies, self.in_order(policies), strict=True):
            if isinstance(choices, str) or not hasattr(choices, "__len__") or len(choices) != count:
                raise InvalidEvent(
                    f"policy {quote(name)} must have a choice for each of the {count} events"
                )
            if hasattr(choices, "columns"):
                choices = [
                    dict(zip(choices.columns, row, strict=True))
                    for row in np.asarray(choices).tolist()
                ]
            packed = []
            try:
                for choice in choices.tolist() if isinstance(choices, np.ndarray) else choices:
                    packed.append(self.choice(name, choice))
            except InvalidEvent as error:
                raise InvalidEvent(f"event at index {len(packed)}: {error}") from None
            tables.append(
                np.frombuffer(b"".join(packed), "<f8").reshape(count, len(self._design.arms))
            )
        return np.stack(tables, axis=1) if tables else None

    def _choices(self, policies: Any) -> bytes:
        return b"".join(map(self.choice, self._design.policies, self.in_order(policies)))

    def in_order(self, policies: Any) -> list[Any]:
        names, given = self._design.policies, {} if policies is None else policies
        if not hasattr(given, "items"):
            raise InvalidEvent(
                f"policies must map each policy's name to its choice, not {quote(given)}"
            )
        choices = [given.get(name) for name in names]
        if len(given) == len(names) and all(each is not None for each in choices):
            return choices
        for name in set(given.keys()) - set(names):
            if not names:
                raise InvalidEvent(
                    f"this experiment has no policies; name them, as in policies=[{quote(name)}]"
                )
            raise InvalidEvent(unknown("policy", name, names))
        missing = [name for name, each in zip(names, choices, strict=True) if each is None]
        raise _missing(missing)

    def refuse_segments(self) -> NoReturn:
        raise InvalidEvent("this experiment has no segments; set segments=True")

    def choice(self, name: str, choice: Any) -> bytes:
        """A policy's probabilities for one event."""
        if choice is None:
            raise _missing([name])
        is_arm = type(choice) is str or not hasattr(choice, "__len__") or isinstance(choice, str)
        if is_arm and (certain := self._certain.get(choice)):
            return certain
        try:
            if not is_arm:
                return self._pack(*self._distribution(choice))
            position = self._design.position(choice, InvalidEvent)
        except InvalidEvent as error:
            raise InvalidEvent(f"policy {quote(name)}: {error}") from None
        self._certain[choice] = self._pack(
            *(arm == position for arm in range(len(self._design.arms)))
        )
        return self._certain[choice]
