"""Which of an export's experiments one config can hold, and why it leaves out the others."""

from collections import defaultdict

from streaming_ci._base.limits import choice
from streaming_ci._base.text import listing, quote

from .experiments import Found

_MOST_EXPERIMENTS, _MOST_ARMS = 10, 50
_BY_NAME = "init --name NAME writes a config for one"


def choose(found: list[Found], name: str | None) -> tuple[list[Found], list[str]]:
    """Give the chosen ones, and a sentence for each reason that others are left out."""
    if name is not None and found:
        choice("experiment", name, [each.name for each in found])
        found = [each for each in found if each.name == name]
    reasons: dict[str, list[str]] = defaultdict(list)
    chosen: list[Found] = []
    for each in sorted(found, key=_likelihood):
        if reason := _why_unusable(each) or _why_not_beside(each, chosen):
            reasons[reason].append(each.name)
        else:
            chosen.append(each)
    return chosen, [f"{listing(names)}, {reason}." for reason, names in reasons.items()]


def _likelihood(found: Found) -> tuple[bool, bool, bool]:
    return found.arms.is_switch, bool(found.flag_path), not found.is_named


def _why_unusable(found: Found) -> str:
    if len(found.arms.labels) < 2:
        return "with fewer than two arms"
    if len(found.arms.labels) > _MOST_ARMS:
        return f"with over {_MOST_ARMS} arms"
    if not found.units("").total:
        return "whose exposures name no user"
    return ""


def _why_not_beside(found: Found, chosen: list[Found]) -> str:
    if not chosen:
        return ""
    first = chosen[0]
    if any(found.name == each.name for each in chosen):
        path = quote(found.sightings[0].field.path)
        return f"where it has its arms in {path}, as a source can have them in only one field"
    if found.arms.is_switch and not first.arms.is_switch:
        return f"as a flag that is only on or off is seldom an experiment; {_BY_NAME}"
    if found.flag_path or first.flag_path or any(_clash(found, each) for each in chosen):
        return f"as a source can have its arms in only one field; {_BY_NAME}"
    if not found.is_named or not first.is_named:
        return (
            "for the exposures that name no experiment. If the config has only one experiment, "
            "analyze counts them for it"
        )
    if found.group != first.group:
        return f"as another kind of unit decides the arm; {_BY_NAME}"
    if len(chosen) >= _MOST_EXPERIMENTS:
        return f"for being smaller than {_MOST_EXPERIMENTS} others; {_BY_NAME}"
    return ""


def _clash(one: Found, other: Found) -> bool:
    """Whether some source has their arms in different fields."""
    fields = {each.survey: each.field for each in one.sightings}
    return any(fields.get(each.survey, each.field) != each.field for each in other.sightings)
