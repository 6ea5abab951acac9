"""Which of the labels in an arm's field are arms, and which of those is the baseline."""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

from streaming_ci._base.text import truth

from ..._addressing import is_no_arm
from ..._analysis import in_label_order, names_a_total
from . import names

# Of an even share: a label with fewer exposures is taken for a slip, if two arms remain.
_STRAY_SHARE = 0.02


class Arms(NamedTuple):
    labels: list[str]  # the baseline first
    outside: list[str]  # the labels of users who are not in the experiment
    strays: list[str]
    has_named_baseline: bool

    @property
    def is_switch(self) -> bool:
        """Whether it is a flag that is only off or on."""
        return len(self.labels) == 2 and _is_switch(*self.labels)


def arms_among(counts: Counter[str], titles: Mapping[str, str], are_logged: bool) -> Arms:
    """`titles` has names for some labels. Arms that `are_logged` with probabilities may be rare."""
    outside = [label for label in counts if _is_outside(label)]
    inside = [label for label in counts if label not in outside]
    if len(inside) == 1:
        off = [label for label in outside if _is_switch(label, inside[0])]
        inside += sorted(off, key=counts.__getitem__)[-1:]
        outside = [label for label in outside if label not in inside]

    fewest = _STRAY_SHARE * sum(counts[label] for label in inside) / max(len(inside), 1)
    strays = [label for label in inside if counts[label] < fewest or _is_total(label, counts)]
    if are_logged or len(inside) - len(strays) < 2:
        strays = []

    def rank(label: str) -> int:
        return min(names.BASELINE.rank(label), names.BASELINE.rank(titles.get(label, "")))

    labels = sorted(in_label_order([each for each in inside if each not in strays]), key=rank)
    is_named = bool(labels) and any(
        each in names.BASELINE for each in (labels[0], titles.get(labels[0], ""))
    )
    return Arms(labels, outside, strays, is_named)


def _is_total(label: str, counts: Counter[str]) -> bool:
    return counts[label] == 1 and names_a_total(label)


def _is_outside(label: str) -> bool:
    return is_no_arm(label) or label in names.NOT_ENROLLED


def _is_switch(off: str, on: str) -> bool:
    return (truth(off) is False or off.lower() == "disabled") and on in names.SWITCH_ON
