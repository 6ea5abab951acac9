"""Times in the form that `--time-format` names. A cell in any other form is left as it is."""

import re
from datetime import datetime
from typing import Any

from .._records import Column, Faults


def as_iso(cell: Any, time_format: str | None) -> Any:
    try:
        return datetime.strptime(cell.strip(), time_format or "").isoformat()
    except (AttributeError, ValueError, re.error):
        return cell


def all_as_iso(column: Column, time_format: str | None) -> Column:
    if time_format is None:
        return column
    codes, moments = column.apply(lambda cell: as_iso(cell, time_format), Faults())
    return Column(moments).take(codes)
