"""What the metrics of streams and of tables share: their form, and which should pick the winner."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from streaming_ci._base.text import quote

from . import names
from .tallies import Numbers


@dataclass
class DraftMetric:
    name: str
    settings: dict[str, Any] = field(default_factory=dict)
    guesses: dict[str, str] = field(default_factory=dict)  # the reasons for some of the settings
    doubts: list[str] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)

    def guess(self, key: str, value: Any, reason: str) -> None:
        self.settings[key] = value
        self.guesses[key] = reason

    def minimize(self) -> None:
        self.guess("goal", "minimize", "by its name, less is better")

    def allow_for_gaps(self, path: str, numbers: Numbers, rows: str) -> None:
        """Say what becomes of the cells that hold no number."""
        if numbers.empty:
            self.guess("default", 0, "the value where there is none")
            self.doubts.append(
                f"{quote(path)} is empty in {numbers.empty:,} of {numbers.cells:,} {rows}, and "
                "counts as 0 there."
            )
        if numbers.unreadable:
            self.doubts.append(
                f"{quote(path)} is not a number in {numbers.unreadable:,} of {numbers.cells:,} "
                f"{rows}. analyze stops at the first, unless it is given --skip-invalid."
            )


class Metrics(NamedTuple):
    """An experiment's metrics, the primary one first."""

    drafts: list[DraftMetric]
    doubts: list[str]  # about the choice of the primary one
    left_out: list[str]


def importance(name: str) -> tuple[bool, bool, bool, int]:
    """Give a key that sorts the likeliest goal of an experiment first."""
    return name in names.HARM, name in names.PRELUDE, name not in names.GOAL, names.GOAL.rank(name)


def rounded_up(value: float) -> float:
    """Round up to one digit."""
    step = 10 ** math.floor(math.log10(value))
    rounded: float = round(math.ceil(value / step) * step, 12)
    return rounded
