"""Knowing a table of counts, which takes flags and no config."""

import shlex

from streaming_ci._base.errors import InvalidDesign
from streaming_ci._base.text import quote

from ..._analysis import count_column_of
from ..._batches import NO_COLUMN, Fields
from . import names
from .column_metrics import column_metrics, numbers_by_column
from .experiments import Found


def refuse_counts(found: Found) -> None:
    """Raise an error with the flags that read the table, if each row stands for many users."""
    survey, field, _ = found.sightings[0]
    if survey.layout.ids or survey.outline.first is None:
        return
    results = [metric.name for metric in column_metrics(found).drafts]
    time = survey.layout.get("timestamp") or NO_COLUMN
    fields = Fields(arm=field.path, timestamp=time, reward=results[0])
    count = count_column_of(survey.outline.first, fields)
    count = count or names.PEOPLE.first(numbers_by_column(found))
    if not count and max(found.counts.values()) > 1:
        return
    reward = next((each for each in results if each != count), "NAME")
    flags = ["--arm-column", field.path, "--count-column", count or "NAME"]
    flags += ["--reward-column", reward]
    raise InvalidDesign(
        f"{quote(survey.name)} looks like a table of counts, in which a row stands for many users. "
        f"That needs no config: run analyze with {shlex.join(flags)}. "
        "If each row is one user after all, give --split even in the place of --count-column"
    )
