"""What a check looks at, and what it answers.

A check reads the sums and the counts alone, so no warning depends on how events were cut into
calls.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._metrics import MetricSums
from .._state import Accumulator
from .counts import Counts, UnitCounts
from .standings import Standings

NOTABLE_SHARE = 0.01
LARGE_SHARE = 0.1


@dataclass(frozen=True)
class Facts:
    """All that is known of an experiment at one step."""

    state: Accumulator
    metric: MetricSums  # the one that a check on rewards is about
    counts: Counts
    units: UnitCounts | None  # None unless it counts units
    # None without comparisons. Their `blocked_by` is known only to a check that cannot block.
    standings: Standings | None
    is_unadjusted: bool = False  # the standings leave out covariates whose balance is in doubt

    @property
    def winner(self) -> int | None:
        return None if self.standings is None else self.standings.winner


class Finding(NamedTuple):
    """One case of a warning."""

    arm: str | None = None
    details: Mapping[str, Any] = {}  # for the fields of its message


Check = Callable[[Facts], Iterable[Finding]]


def overall(applies: Callable[[Facts], bool]) -> Check:
    """Make a check from a test of the whole experiment."""

    def check(facts: Facts) -> Iterator[Finding]:
        if applies(facts):
            yield Finding()

    return check


def by_arm(applies: Callable[[Facts], Iterable[Any]]) -> Check:
    """Make a check from a test that answers for each arm. It runs from the first event on."""

    def check(facts: Facts) -> Iterator[Finding]:
        if not facts.state.step:
            return
        for label, is_found in zip(facts.state.design.arms, applies(facts), strict=True):
            if is_found:
                yield Finding(str(label))

    return check
