"""The segments that an experiment has met, each under a number."""

import _thread
from collections.abc import Iterable
from typing import Any

import numpy as np

from .._base.errors import InvalidEvent
from .._base.limits import MAX_NAME
from .._base.text import is_empty, label, quote
from .._design import Design

MAX_SEGMENTS = 100
# So that a report on many arms still fits in a Kafka record.
_MOST_COMPARISONS = 4000
NO_SEGMENT = -1


class Segments:
    def __init__(self, labels: Iterable[str] = ()) -> None:
        self.numbers = {each: number for number, each in enumerate(labels)}
        self._lock = _thread.RLock()  # an interrupt can leave gevent's own lock held

    def admit(self, design: Design, given: Iterable[Any]) -> list[int]:
        """Number them all, or none. Call this last, once nothing else can refuse the events."""
        try:
            values = given.tolist() if isinstance(given, np.ndarray) else list(given)
            spelt = {each: _label(each) for each in set(values)}
            labels = [spelt[each] for each in values]
        except (TypeError, KeyError):  # such as a list, or NaN
            labels = list(map(_label, given))
        most = min(MAX_SEGMENTS, _MOST_COMPARISONS // (len(design.arms) - 1))
        with self._lock:
            new = [each for each in dict.fromkeys(labels) if each and each not in self.numbers]
            if new and len(self.numbers) + len(new) > most:
                raise InvalidEvent(
                    f"segment {quote(new[max(most - len(self.numbers), 0)])} is one too many: the "
                    f"limit is {most}; put the rare ones together"
                )
            self.numbers |= {each: number for number, each in enumerate(new, len(self.numbers))}
        return [self.numbers.get(each, NO_SEGMENT) for each in labels]


def _label(value: Any) -> str:
    value = value.item() if isinstance(value, np.generic) else value
    if (
        is_empty(value)
        or type(value).__name__ == "NAType"
        or (type(value) is float and value != value)
    ):
        return ""
    if not isinstance(value, str | int | float) or len(text := label(value)) > MAX_NAME:
        raise InvalidEvent(
            f"segment must be a number, or text of up to {MAX_NAME} characters, not {quote(value)}"
        )
    return text.encode(errors="backslashreplace").decode()
