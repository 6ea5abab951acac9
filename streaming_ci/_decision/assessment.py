"""The one judgement of an experiment, which stands behind every report and every allocation."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from .._base.errors import InvalidDesign
from .._metrics import MetricSums
from .._state import Accumulator
from .counts import Counts, UnitCounts
from .covariate_doubt import standings_under_doubt
from .facts import Facts
from .standings import Standings, unblocked_standings
from .warnings import WARNINGS, Caution, caution


@dataclass(frozen=True)
class Assessment:
    """An experiment's standings and its warnings. It reads the state, so use it before a fold."""

    facts: Facts
    serious: list[Caution]  # the warnings of a kind that can block
    known_hints: list[Caution]

    @property
    def standings(self) -> Standings | None:
        """None if the experiment has no comparisons."""
        return self.facts.standings

    def warnings(self) -> list[Caution]:
        """List them all, those that can block first."""
        hints = [code for code, rule in WARNINGS.items() if not rule.can_block]
        return [*self.serious, *self.known_hints, *_run_checks(hints, self.facts)]

    def metric_warnings(self, metric: MetricSums) -> list[Caution]:
        """List those that are about one metric's rewards."""
        codes = [code for code, rule in WARNINGS.items() if rule.for_each_metric]
        return _run_checks(codes, replace(self.facts, metric=metric))


def assess(
    state: Accumulator,
    counts: Counts | None = None,
    units: UnitCounts | None = None,
    known: Iterable[Caution] = (),
) -> Assessment:
    """Rank the arms, run the checks that can block a winner, and block it if they say so.

    `counts` and `units` say what happened to events on their way to the state, and `known` holds
    the warnings that were raised on that way.
    """
    standings = unblocked_standings(state, units)
    fallback = None if standings is None else standings_under_doubt(state, standings, units)
    standings = fallback or standings
    facts = Facts(state, state.primary, counts or Counts(), units, standings, fallback is not None)
    serious, known_hints = [], []
    for warning in known:
        if WARNINGS[warning.code].can_block:
            serious.append(warning)
        else:
            known_hints.append(warning)
    serious += _run_checks([code for code, rule in WARNINGS.items() if rule.can_block], facts)

    codes = sorted({warning.code for warning in serious})
    blocked_by = [code for code in codes if WARNINGS[code].blocks_decision(facts)]
    if standings is not None and blocked_by:
        facts = replace(facts, standings=replace(standings, blocked_by=blocked_by))
    return Assessment(facts, serious, known_hints)


def standings_of(
    state: Accumulator, counts: Counts | None = None, units: UnitCounts | None = None
) -> Standings:
    """Give the assessment's standings to a race, or raise InvalidDesign if it has none."""
    standings = assess(state, counts, units).standings
    if standings is None:
        raise InvalidDesign(
            "the race needs comparisons, which this experiment lacks; start one with the default "
            "estimator"
        )
    return standings


def _run_checks(codes: list[str], facts: Facts) -> list[Caution]:
    found = []
    for code in codes:
        check = WARNINGS[code].check
        for arm, details in check(facts) if check is not None else ():
            found.append(caution(code, arm, **details))
    return found
