"""The report: one document for the library, the terminal, the estimates topic and HTTP."""

import importlib
from dataclasses import dataclass, field
from typing import Any, Literal

import msgspec

SCHEMA = 1

Verdict = Literal["ahead", "behind", "undecided"]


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


@dataclass(frozen=True, slots=True)
class Caution:
    """One entry of a report's `warnings`."""

    code: str
    arm: str | None
    message: str


@dataclass(frozen=True, slots=True, kw_only=True)
class Report:
    """An experiment at one step. Attributes mirror `to_dict()`, and `str()` gives a table."""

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

    def to_dict(self) -> dict[str, Any]:
        """The report as plain values, ready for JSON. What is not known is None, never NaN."""
        document: dict[str, Any] = msgspec.to_builtins(self)
        return document

    def to_frame(
        self,
        table: Literal["arms", "contrasts"] = "arms",
        *,
        library: Literal["pandas", "polars"] = "pandas",
    ) -> Any:
        """The arms or the contrasts as a data frame, a row each."""
        if table not in ("arms", "contrasts"):
            raise ValueError(f"table must be 'arms' or 'contrasts', not {table!r}")
        if library not in ("pandas", "polars"):
            raise ValueError(f"library must be 'pandas' or 'polars', not {library!r}")
        try:
            frames = importlib.import_module(library)
        except ImportError:
            raise ImportError(f"to_frame needs {library}: pip install {library}") from None
        rows = self.to_dict()[table]
        return frames.DataFrame({name: [row[name] for row in rows] for name in rows[0]})

    def __str__(self) -> str:
        from .tables import as_text

        return as_text(self)

    def _repr_html_(self) -> str:
        from .tables import as_html

        return as_html(self)


def has_guarantee(estimator: str, weights: str | None) -> bool:
    """Whether the interval at the horizon is asymptotically valid under a bandit."""
    return estimator != "sample_mean" and weights != "uniform"
