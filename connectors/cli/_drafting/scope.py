"""The choices that a config's experiments and its sources must agree on."""

from dataclasses import dataclass, field

from .experiments import Found, group_path
from .kinds import Kind
from .survey import Survey


@dataclass
class Scope:
    experiments: list[Found]
    surveys: list[Survey]  # of the sources that are of use
    kinds: list[Kind] = field(default_factory=list)  # of the actions that get metrics

    @property
    def is_table(self) -> bool:
        """Whether each row has its own results, so that there are no actions to join."""
        return not self.kinds

    @property
    def group(self) -> str:
        """The account or the like that is the unit, or "" if the user is."""
        return self.experiments[0].group

    @property
    def links_members(self) -> bool:
        """Whether some actions name only the user, and not the group."""
        return any(
            actions.in_groups[group_path(survey, self.group)] < actions.count
            for kind in self.kinds
            for survey, actions in kind.parts
        )

    @property
    def uses_names(self) -> bool:
        """Whether the arms go by their names, and not by their numbers."""
        return all(each.has_better_names for each in self.experiments)

    def labels(self, found: Found) -> list[str]:
        return [found.titles[arm] if self.uses_names else arm for arm in found.arms.labels]
