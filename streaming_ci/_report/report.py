"""The report as users get it: the document, and the forms that it can take."""

import importlib
from dataclasses import dataclass
from typing import Any, Literal

import msgspec

from .document import Document
from .tables import as_html, as_text


@dataclass(frozen=True, slots=True, kw_only=True)
class Report(Document):
    """An experiment at one step. Attributes mirror `to_dict()`, and `str()` gives a table."""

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
        return as_text(self)

    def _repr_html_(self) -> str:
        return as_html(self)
