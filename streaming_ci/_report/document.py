"""The report: one document for the library, the terminal, the estimates topic and HTTP."""

from dataclasses import dataclass, field
from typing import Any, Literal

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


@dataclass(slots=True)
class Counts:
    rejected: int = 0
    duplicate: int = 0
    late: int = 0
    unmatched: int = 0
    out_of_order: int = 0
    defaulted: int = 0
    pending: int = 0
    beyond_horizon: int = 0
    unattributed: int = 0  # those of the rejected that nothing ties to any one experiment
    dated: int = 0  # actions and rewards that had a date and no time of day

    def __setstate__(self, state: tuple[None, dict[str, int]]) -> None:
        Counts.__init__(self, **state[1])


@dataclass(slots=True)
class UnitCounts:
    """What became of the records of an experiment that counts units."""

    returning: int = 0  # exposures after a unit's first
    crossover: int = 0  # those of them to another arm, and merged units that had another
    unlogged: int = 0  # exposures of new units that had no propensities, and so were left out
    actions: int = 0  # that counted for some metric
    ignored: int = 0  # of other kinds, by other users, or outside the window
    anonymous: int = 0  # those of them that were of a metric's kind, but named no unit
    excused: int = 0  # rejected for a bad value, but would not have counted anyway
    # For each metric: the actions that were of its kind, and those of them that counted.
    matched: dict[str, int] = field(default_factory=dict)
    counted: dict[str, int] = field(default_factory=dict)
    waiting: int = 0  # those of the ignored that are kept, in case their units are exposed
    unnamed: dict[str, int] = field(default_factory=dict)  # those of `matched` with no unit
    links: int = 0  # further ids of units
    merged: int = 0  # units that proved to be the same person as an earlier one
    unlinked: int = 0  # links that were not made, past the limit

    def __setstate__(self, state: tuple[None, dict[str, Any]]) -> None:
        UnitCounts.__init__(self, **state[1])


@dataclass(frozen=True, slots=True)
class Caution:
    """One entry of a report's `warnings`."""

    code: str
    arm: str | None
    message: str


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


@dataclass(frozen=True, slots=True)
class Decision:
    """What to ship. `winner` is the one field that a program needs to read to stop."""

    leader: str | None
    contenders: list[str]
    max_loss: float | None
    winner: str | None
    blocked_by: list[str]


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
