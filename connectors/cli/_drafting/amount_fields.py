"""Which fields of an action may hold its amount."""

from . import names
from .groups import may_name_a_group
from .layouts import Layout
from .outline import Outline

_MOST_UNUSUAL = 20


def amount_paths_of(outline: Outline) -> list[str]:
    """List those with a usual name, and then numbers with one such as `order_total_value`."""
    paths = list(filter(_may_be_amount, outline.paths))
    usual = names.AMOUNT.among(paths)
    unusual = [
        path
        for path in names.MAYBE_AMOUNT.among(paths)
        if path not in usual and names.leaf(path) not in names.NO_AMOUNT
        if outline.holds_numbers(path) and not _is_label(path)
    ]
    return usual + unusual[:_MOST_UNUSUAL]


def number_paths_of(outline: Outline, layout: Layout, kind: str) -> list[str]:
    """List the fields in which one kind of action has numbers of its own, but for ids and times."""
    in_use = [*layout.ids, layout.get("id"), layout.get("timestamp")]
    return [
        path
        for path in outline.paths
        if kind in outline.kinds_with(path) and path not in in_use
        if outline.holds_numbers(path) or names.leaf(path) in names.AMOUNT
        if not _is_label(path) and not _is_context(path)
    ]


def _may_be_amount(path: str) -> bool:
    """Pass over `shipping.amount`, `revenue_last_month` and a user's own `user_ltv.revenue`."""
    others = (names.COST, names.DURATION, names.BEFOREHAND)
    is_other = any(key in each for key in path.split(".") for each in others)
    return not is_other and not _is_context(path)


def _is_context(path: str) -> bool:
    """Whether it is about the user or the device, or is one of a vendor's own `$` properties."""
    *parents, last = path.split(".")
    is_vendors = last.startswith("$") and last not in names.MAYBE_AMOUNT
    return is_vendors or any(key in names.CONTEXT for key in parents)


def _is_label(path: str) -> bool:
    kinds = (names.IDENTIFIER, names.DATE, names.ARM)
    return may_name_a_group(path) or any(names.leaf(path) in each for each in kinds)
