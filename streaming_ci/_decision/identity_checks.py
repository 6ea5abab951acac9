"""Signs that users were taken for one another, or not known at all."""

import math
from collections.abc import Iterator

from .._base.text import quote
from .counts import UnitCounts
from .facts import LARGE_SHARE, NOTABLE_SHARE, Facts, Finding

# How far an arm's count must lie from its share, in standard deviations. Merges are of distinct
# units. One user may have many exposures, so the spread of those is larger than it seems, and
# the more so the more often users come back.
_FAR_FOR_MERGES, _FAR_FOR_EXPOSURES = 4.0, 8.0
# And how many times the other arms' rate it must be, since arms differ a little in how often users
# come back.
_UNEVEN_RATIO = 1.5


def shared_ids(facts: Facts) -> Iterator[Finding]:
    """Find whether placeholders or shared ids have cost the units a notable share of anything."""
    if (units := facts.units) is None:
        return
    if _is_notable(units.entangled, sum(units.exposed_by_arm)):
        cause = f"Ids that many users share joined {units.entangled:,} of them before that showed"
        yield Finding(details={"cause": cause})
        return
    for metric, stranded in units.stranded.items():
        # Outsiders have such ids too. Only the units that were given one can have lost actions.
        counted = units.counted[metric]
        actions_each = max((counted + stranded) / max(sum(units.exposed_by_arm), 1), 1.0)
        lost = min(stranded, units.refused_links * actions_each)
        if _is_notable(lost, counted) and lost > math.sqrt(counted) / 2:
            cause = (
                f"Units were given a placeholder or a shared id, and {stranded:,} actions of "
                f"metric {quote(metric)} have no other, so they count for nobody"
            )
            yield Finding(details={"cause": cause})
            return


def refused_links(facts: Facts) -> Iterator[Finding]:
    if (units := facts.units) is None:
        return
    if units.entangled or _is_notable(units.refused_links, sum(units.exposed_by_arm)):
        yield Finding(details={"units": units.refused_links})


def unnamed_exposures(facts: Facts) -> Iterator[Finding]:
    if (units := facts.units) is None:
        return
    exposures = units.unnamed_exposures + units.returning + sum(units.exposed_by_arm)
    if units.unnamed_exposures > LARGE_SHARE * exposures:
        yield Finding(details={"unnamed": units.unnamed_exposures, "exposures": exposures})


def uneven_ids(facts: Facts) -> Iterator[Finding]:
    """Find an arm that has far more than its share of the merges, or of the unnamed exposures."""
    if (units := facts.units) is None:
        return
    visits = 1 + units.returning / max(sum(units.exposed_by_arm), 1)
    kinds = (
        ("exposures with no id", units.unnamed_by_arm, _FAR_FOR_EXPOSURES * visits),
        ("units that were merged into others", units.merged_by_arm, _FAR_FOR_MERGES),
    )
    for kind, counts, far in kinds:
        for arm, label in enumerate(facts.state.design.arms[: len(counts)]):
            if _is_in_excess(units, counts, arm, far):
                details = {"count": counts[arm], "total": sum(counts), "kind": kind}
                yield Finding(str(label), details)


def _is_in_excess(units: UnitCounts, counts: list[int], arm: int, far: float) -> bool:
    """Compare an arm's count for each of its units with that of the other arms together."""
    own_units = sum(units.exposed_by_arm[arm : arm + 1])  # the list may end before this arm
    other_units = sum(units.exposed_by_arm) - own_units
    own, total = counts[arm], sum(counts)
    if not (own and other_units):
        return False
    expected = (total - own) * own_units / other_units
    if own <= _UNEVEN_RATIO * expected or not _is_notable(own - expected, own_units):
        return False
    # The likelihood ratio test of a table of two by two, which also suits a small arm's few cases.
    everyone = own_units + other_units + total
    cells = (
        (own, (own + own_units) * total),
        (total - own, (total - own + other_units) * total),
        (own_units, (own + own_units) * (everyone - total)),
        (other_units, (total - own + other_units) * (everyone - total)),
    )
    deviance = 2 * sum(
        seen * math.log(seen * everyone / margins) for seen, margins in cells if seen
    )
    return deviance > far * far


def _is_notable(part: float, whole: int) -> bool:
    return part > NOTABLE_SHARE * whole
