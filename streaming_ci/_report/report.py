"""The report as users get it: the document, and the forms that it can take."""

import importlib
from dataclasses import dataclass, fields
from typing import Any, Literal

import msgspec

from .._base.errors import InvalidDesign
from .._base.limits import choice
from .._base.text import listing, quote
from .._intervals import Comparison
from .document import ArmRow, ContrastRow, Document, PolicyRow
from .metric_views import as_own_report
from .tables import as_html, as_text

_ROWS: dict[str, Any] = {
    "arms": ArmRow,
    "contrasts": ContrastRow,
    "comparisons": Comparison,
    "policies": PolicyRow,
    "segments": Comparison,
}


@dataclass(frozen=True, slots=True, kw_only=True)
class Report(Document):
    """An experiment at one step. Attributes mirror `to_dict()`, and `str()` gives a table."""

    def to_dict(self) -> dict[str, Any]:
        """The report as plain values, ready for JSON. What is not known is None, never NaN."""
        document: dict[str, Any] = msgspec.to_builtins(self)
        return document

    def to_frame(
        self,
        table: Literal["arms", "contrasts", "comparisons", "policies", "segments"] = "arms",
        *,
        library: Literal["pandas", "polars"] = "pandas",
        metric: str | None = None,
    ) -> Any:
        """One of the report's tables as a data frame. Segments have a row for each comparison.

        `metric` picks the arms or comparisons of another metric than the primary one. Contrasts,
        policies and segments are of the primary metric alone.
        """
        if table not in _ROWS:
            raise ValueError(f"table must be one of {listing(_ROWS)}, not {table!r}")
        if library not in ("pandas", "polars"):
            raise ValueError(f"library must be 'pandas' or 'polars', not {library!r}")
        try:
            frames = importlib.import_module(library)
        except ImportError:
            raise ImportError(f"to_frame needs {library}: pip install {library}") from None
        rows, columns = self._rows(table, metric), {}
        if table == "segments":
            owners = [each for each in self.segments for _ in each.comparisons]
            rows = [row for each in self.segments for row in each.comparisons]
            columns = {
                name: [getattr(each, name) for each in owners] for name in ("segment", "events")
            }
        names = (each.name for each in fields(_ROWS[table]) if not each.name.startswith("versus_"))
        if table == "arms" and not any(row.name for row in rows):
            names = (name for name in names if name != "name")
        return frames.DataFrame(
            columns | {name: [getattr(row, name) for row in rows] for name in names}
        )

    def _rows(self, table: str, metric: str | None) -> Any:
        by_name = {each.name: each for each in self.metrics}
        if metric is None or choice("metric", metric, by_name) == self.primary:
            return getattr(self, table)
        if table in ("policies", "segments") and getattr(self, table):
            raise InvalidDesign(
                f"{table} are of the primary metric, {quote(self.primary)}, and not of "
                f"{quote(metric)}; leave metric out, or make that one primary"
            )
        return getattr(as_own_report(self, by_name[metric]), table)

    def __setstate__(self, values: list[Any]) -> None:
        given = dict(zip((each.name for each in fields(self)), values, strict=False))
        Document.__init__(self, **given)

    def __str__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        return as_html(self)
