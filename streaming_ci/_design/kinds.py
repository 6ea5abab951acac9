"""The kinds of metric that are not a mean, each under the setting that asks for it.

This is what a design knows of a kind. Its sums are in `_metrics`, under the same name.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from .._base.errors import InvalidDesign
from .._base.limits import check_name
from .._base.text import quote

MEAN = "mean"


class Kind(NamedTuple):
    # Takes the setting's name and what the user gave for it, and gives its normal form.
    check: Callable[[str, Any], Any]
    # A derived metric has no value in an event: its setting names the metrics that it is made of.
    is_derived: bool = False


def _two_metrics(setting: str, given: Any) -> tuple[str, str]:
    names = given if isinstance(given, list | tuple) else [given]
    parts = [check_name(f"a part of a {setting}", name) for name in names]
    if not len(parts) == len(set(parts)) == 2:
        raise InvalidDesign(
            f'{setting} must name two metrics, as in ["revenue", "orders"], not {quote(given)}'
        )
    return parts[0], parts[1]


KINDS = {
    "ratio": Kind(_two_metrics, is_derived=True),
}
