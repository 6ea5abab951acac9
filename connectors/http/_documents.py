"""What the API answers with, beside the report. These also make its OpenAPI schema."""

from dataclasses import dataclass
from datetime import datetime
from typing import Literal

from streaming_ci._decision import Decision
from streaming_ci._intervals import Comparison
from streaming_ci._report import ArmRow, ContrastRow


@dataclass
class Listed:
    experiment: str
    step: int
    horizon: int
    status: Literal["interim", "final"]
    updated_at: datetime
    age_seconds: float
    decision: Decision | None
    state: Literal["running", "catching_up", "paused", "archived"]
    workers: Literal["alive", "dead", "unknown"]


@dataclass(frozen=True, kw_only=True)
class ContrastAtStep(ContrastRow):
    experiment: str
    step: int
    status: Literal["interim", "final"]
    level: float


@dataclass(frozen=True, kw_only=True)
class ComparisonAtStep(Comparison):
    experiment: str
    step: int
    status: Literal["interim", "final"]
    level: float


@dataclass
class AllocationAtStep:
    experiment: str
    step: int
    allocation: dict[str, float]
    winner: str | None


@dataclass
class Point:
    step: int
    status: Literal["interim", "final"]
    arms: list[ArmRow]
    contrasts: list[ContrastRow]
    comparisons: list[Comparison]
    contenders: list[str] | None
