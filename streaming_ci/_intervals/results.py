"""What an experiment answers with."""

from dataclasses import dataclass
from typing import Literal

Guardrail = Literal["held", "breached", "unknown"]
Verdict = Literal["ahead", "behind", "undecided"]


@dataclass(frozen=True, slots=True)
class Interval:
    """An anytime interval. Both ends are None until there are enough rewards."""

    lower: float | None = None
    upper: float | None = None


@dataclass(frozen=True, slots=True)
class Estimate:
    """An estimate with its standard error and interval. What is not known yet is None."""

    estimate: float | None = None
    stderr: float | None = None
    lower: float | None = None
    upper: float | None = None


@dataclass(frozen=True, slots=True)
class Contrast(Estimate):
    """An estimated difference. Its two-sided p-value exists only at the horizon."""

    p_value: float | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Comparison:
    """`arm` minus `baseline`, with both weighted alike at every step.

    `lift` is their ratio minus 1. `verdict` says whether `arm` is better, corrected for the number
    of comparisons: by the anytime interval before the horizon, and at it by that one's overlap with
    the final one. `guardrail` goes by the same interval, and is None for a metric that has none.
    """

    arm: str
    baseline: str
    estimate: float | None = None
    stderr: float | None = None
    lower: float | None = None
    upper: float | None = None
    p_value: float | None = None
    anytime_lower: float | None = None
    anytime_upper: float | None = None
    lift: float | None = None
    lift_lower: float | None = None
    lift_upper: float | None = None
    verdict: Verdict = "undecided"
    guardrail: Guardrail | None = None
