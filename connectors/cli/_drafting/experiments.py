"""The experiments that the surveys show, each with its arms and its units."""

import functools
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .arm_fields import ArmField
from .arms import Arms, arms_among
from .groups import decides_the_arm
from .names import leaf, snake_case
from .survey import Survey
from .tallies import Exposures
from .unit_sample import Rows, earliest, pooled, within

_NEARLY_ALL = 0.9


class Sighting(NamedTuple):
    """An experiment's exposures in one source."""

    survey: Survey
    field: ArmField
    exposures: Exposures


class Units(NamedTuple):
    firsts: Rows  # the first exposure of each unit in the sample, with its arm's place as value
    share: float  # of the units that the sample holds

    @property
    def total(self) -> int:
        return round(len(self.firsts) / self.share)


class Found:
    """An experiment as the export shows it. One that the records do not name has its source's."""

    def __init__(self, name: str, sightings: list[Sighting]) -> None:
        self.is_named = bool(name)
        self.name = name or sightings[0].survey.name
        self.sightings = sightings
        tallies = [each.exposures for each in sightings]
        self.counts = sum((each.counts for each in tallies), Counter[str]())
        self.anonymous = sum(each.anonymous for each in tallies)
        self.has_propensities = any(each.has_propensities for each in tallies)
        self._names: dict[str, set[str]] = defaultdict(set)
        for tally in tallies:
            for arm, own in tally.arm_names.items():
                self._names[arm] |= own
        self.titles = {arm: max(own) for arm, own in self._names.items() if any(own)}
        self.arms: Arms = arms_among(self.counts, self.titles, self.has_propensities)

    @property
    def flag_path(self) -> str:
        """The field that is named for it, if it has no exposures of its own."""
        field = self.sightings[0].field
        return field.path if field.flag else ""

    @property
    def rival_paths(self) -> list[str]:
        """The other fields that might have been taken for its arm."""
        return list(dict.fromkeys(path for each in self.sightings for path in each.field.rivals))

    @property
    def has_better_names(self) -> bool:
        """Whether its arms are numbers, and each has one name of its own on every exposure."""
        titles = {self.titles.get(arm) for arm in self.counts}
        return (
            all(arm.isdecimal() and len(self._names[arm]) == 1 for arm in self.counts)
            and None not in titles
            and len(titles) == len(self.counts)
        )

    @property
    def has_repeats(self) -> bool:
        """Whether some user has several exposures."""
        rows, _ = pooled([each.exposures.users for each in self.sightings])
        in_one = any(each.exposures.users.has_repeats for each in self.sightings)
        return in_one or len(np.unique(rows["unit"])) < len(rows)

    @functools.cached_property
    def group(self) -> str:
        """The name of the account or the like that decides the arm, or "" if the user does."""
        own = (path for each in self.sightings for path in each.survey.group_paths)
        fitting = {}
        for name in dict.fromkeys(map(group_name, own)):
            if self.exposures_in(name) >= _NEARLY_ALL * self.counts.total():
                members = earliest(self._rows(name)[0], "unit", "member")
                if decides_the_arm(members, len(self.arms.labels)):
                    fitting[name] = self.units(name).total
        # Where a team and its company both do, the team does only because of the company.
        return min(fitting, key=fitting.__getitem__, default="")

    def exposures_in(self, group: str) -> int:
        return sum(
            each.exposures.in_groups[group_path(each.survey, group)] for each in self.sightings
        )

    def units(self, group: str) -> Units:
        rows, share = self._rows(group)
        return Units(earliest(rows, "unit"), share)

    def _rows(self, group: str) -> tuple[Rows, float]:
        parts = []
        share = 1.0
        for survey, _, tally in self.sightings:
            sample = tally.groups[group_path(survey, group)] if group else tally.users
            parts.append(tally.renumbered(sample.settle(), self.arms.labels))
            share = min(share, sample.share)
        return within(np.concatenate(parts), share), share


def group_name(path: str) -> str:
    return snake_case(leaf(path))


def group_path(survey: Survey, group: str) -> str:
    """Give the source's own field for a kind of group, or an empty one."""
    return next((path for path in survey.group_paths if group_name(path) == group), "")


def experiments_in(surveys: Iterable[Survey]) -> list[Found]:
    """List them by size. A flag's own field counts only where it has no exposures of its own."""
    # A source that has one experiment in two fields gives two, since it can read only one.
    exposed: dict[tuple[str, int], list[Sighting]] = defaultdict(list)
    flagged: dict[tuple[str, int], list[Sighting]] = defaultdict(list)
    for survey in surveys:
        earlier: Counter[str] = Counter()
        for (field, name), exposures in survey.exposures.items():
            if field.flag:
                flagged[name, 0].append(Sighting(survey, field, exposures))
            else:
                exposed[name, earlier[name]].append(Sighting(survey, field, exposures))
                earlier[name] += 1
    found = [Found(name, sightings) for (name, _), sightings in (flagged | exposed).items()]
    return sorted(found, key=lambda each: -each.counts.total())
