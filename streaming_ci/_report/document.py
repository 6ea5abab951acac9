"""The report: one document for the library, the terminal, the estimates topic and HTTP."""

from dataclasses import dataclass, field
from typing import Any, Literal

from .._decision import Caution, Counts, Decision, UnitCounts  # released pickles look here too
from .._intervals import Comparison, Verdict

SCHEMA = 1


@dataclass(frozen=True, slots=True)
class ArmRow:
    arm: str
    pulls: int
    estimate: float | None
    stderr: float | None
    lower: float | None
    upper: float | None
    sample_mean: float | None
    anytime_lower: float | None
    anytime_upper: float | None
    name: str | None = None  # for people, where a log has tags and `arm` is a number

    def __setstate__(self, values: list[Any]) -> None:
        ArmRow.__init__(self, *values)


@dataclass(frozen=True, slots=True)
class ContrastRow:
    arm: str
    baseline: str
    estimate: float | None
    stderr: float | None
    lower: float | None
    upper: float | None
    p_value: float | None
    anytime_lower: float | None
    anytime_upper: float | None
    verdict: Verdict = "undecided"


@dataclass(frozen=True, slots=True)
class MetricRows:
    """One entry of a report's `metrics`."""

    name: str
    goal: str
    guardrail: float | None
    interval: str
    arms: list[ArmRow]
    comparisons: list[Comparison]
    warnings: list[Caution]
    anytime_method: str | None = None
    ratio: list[str] | None = None  # its numerator and its denominator
    traffic_saved: float | None = None

    def __setstate__(self, values: list[Any]) -> None:
        MetricRows.__init__(self, *values)


@dataclass(frozen=True, slots=True)
class PolicyRow:
    """A named policy. `pulls` and `sample_mean` are of the events where it agreed with the log."""

    name: str
    pulls: int
    estimate: float | None
    stderr: float | None
    lower: float | None
    upper: float | None
    sample_mean: float | None
    anytime_lower: float | None
    anytime_upper: float | None
    support: float  # its effective number of events, as a share of them all
    versus_logged: Comparison
    versus_arms: list[Comparison]


@dataclass(frozen=True, slots=True)
class SegmentRows:
    segment: str
    events: int
    comparisons: list[Comparison]


@dataclass(frozen=True, slots=True, kw_only=True)
class Document:
    """New fields go last and have defaults, so that older reports and pickles open."""

    schema: int = SCHEMA
    experiment: str
    step: int
    horizon: int
    status: Literal["interim", "final"]
    level: float
    estimator: str
    weights: str | None
    interval: str
    anytime_method: str | None
    arms: list[ArmRow]
    contrasts: list[ContrastRow]
    counts: Counts = field(default_factory=Counts)
    warnings: list[Caution] = field(default_factory=list)
    goal: str = "maximize"
    tolerance: float = 0.0
    default_method: bool = False
    comparisons: list[Comparison] = field(default_factory=list)
    decision: Decision | None = None
    primary: str | None = None
    metrics: list[MetricRows] = field(default_factory=list)
    units: UnitCounts | None = None
    contextual: bool = False
    policies: list[PolicyRow] = field(default_factory=list)
    segments: list[SegmentRows] = field(default_factory=list)
    # A worker's: whether the report still moves, and the time before which events were left out.
    state: Literal["running", "catching_up", "paused", "archived"] = "running"
    counts_from: str | None = None
    # With `assumed_horizon`: whether the anytime intervals alone come to the same finding.
    anytime_agrees: bool | None = None
    allocation: dict[str, float] | None = None  # the race's probabilities for the next step
    # With covariates or history: how much less traffic gives a final interval of the same width.
    traffic_saved: float | None = None
    split: dict[str, float] | None = None  # each arm's share, where that is fixed and not raced
