"""The kinds of action in an export, and which of them are likely goals."""

from collections import defaultdict
from dataclasses import dataclass

from streaming_ci._base.text import listing

from . import names
from .amount_fields import number_paths_of
from .metrics import importance
from .survey import Survey
from .tallies import Actions, Numbers

_MOST_KINDS = 5
_NEARLY_AS_FULL = 0.9  # a likelier field is preferred to the fullest if it has this share of it


@dataclass
class Kind:
    """A kind of action, in each source that has it. Without an `event` field, it is a source."""

    name: str
    event: str
    parts: list[tuple[Survey, Actions]]

    @property
    def count(self) -> int:
        return sum(actions.count for _, actions in self.parts)

    @property
    def is_automatic(self) -> bool:
        """Whether a vendor's library sends it unasked."""
        return self.name.startswith("$") or self.name in names.AUTOMATIC

    @property
    def currencies(self) -> list[str]:
        return sorted({each.upper() for _, actions in self.parts for each in actions.currencies})

    @property
    def is_purchase(self) -> bool:
        """Whether money changes hands, by its name or since it has a currency."""
        has_money = self.name in names.PURCHASE or bool(self.currencies)
        return has_money and self.name not in names.PRELUDE

    def number_paths(self) -> list[str]:
        """List its fields of numbers, those most like an amount first."""
        paths = {
            path: None
            for survey, _ in self.parts
            for path in number_paths_of(survey.outline, survey.layout, self.event and self.name)
        }
        return sorted(paths, key=lambda path: names.MAYBE_AMOUNT.rank(names.leaf(path)))

    def numbers(self, path: str) -> Numbers:
        """Pool an amount's cells, over the sources in which this kind has any."""
        own = (actions.amounts[path] for _, actions in self.parts)
        return Numbers.pooled(each for each in own if each.readable)

    def amount_path(self) -> str:
        """Choose the field of its amount, if it has one. The price of what was viewed is none."""
        if self.name in names.PRELUDE:
            return ""
        paths = {path: None for each, _ in self.parts for path in each.amount_paths}
        if usual := self._fullest(names.AMOUNT.among(paths)):
            return usual
        return self._fullest(names.MAYBE_AMOUNT.among(paths)) if self.is_purchase else ""

    def _fullest(self, paths: list[str]) -> str:
        """Give the first of the fields that are about as often filled as any."""
        counts = {
            path: self.numbers(path).readable for path in paths if self.numbers(path).most > 0
        }
        enough = _NEARLY_AS_FULL * max(counts.values(), default=0)
        full = [path for path, count in counts.items() if count >= enough]
        in_dollars = [path for path in full if path.endswith("_in_usd")]
        return next(iter(in_dollars if in_dollars and len(self.currencies) > 1 else full), "")


def kinds_in(surveys: list[Survey], exposing: list[Survey]) -> list[Kind]:
    """List the kinds of action, the likeliest goal first. The `exposing` sources have exposures."""
    # Segment's warehouse has each event in `tracks`, and again with its properties in its own.
    tabled = {kind for each in surveys if each.name.lower() != "tracks" for kind in each.actions}
    parts: dict[tuple[str, str], list[tuple[Survey, Actions]]] = defaultdict(list)
    for survey in surveys:
        event = survey.outline.event
        for kind, actions in survey.actions.items():
            if not event and survey not in exposing and survey.name not in names.ABOUT_USERS:
                parts[survey.name, ""].append((survey, actions))
            elif _is_action(kind) and not (survey.name.lower() == "tracks" and kind in tabled):
                parts[kind, event].append((survey, actions))
    exposures = {kind for each in exposing for field in each.arm_fields for kind in field.kinds}
    kinds = [
        Kind(name, event, own) for (name, event), own in parts.items() if name not in exposures
    ]
    return sorted(kinds, key=_precedence)


def _is_action(kind: str) -> bool:
    return bool(kind) and kind not in names.ABOUT_USERS and kind not in names.EXPOSURE_EVENT


def _precedence(kind: Kind) -> tuple[object, ...]:
    path = kind.amount_path()
    is_harm, is_prelude, is_unknown, rank = importance(kind.name)
    is_sale = bool(path) and (kind.name in names.PURCHASE or "revenue" in path)
    return (
        kind.is_automatic,
        is_harm,
        is_prelude,
        not is_sale,
        is_unknown,
        rank,
        not names.is_plain_goal(kind.name),
        not path,
        -kind.count,
    )


def chosen_kinds(kinds: list[Kind]) -> tuple[list[Kind], list[str]]:
    """Give those that get metrics, and a sentence for each reason that others do not."""
    own = [kind for kind in kinds if not kind.is_automatic] or kinds
    reasons = []
    if rest := [kind.name for kind in own[_MOST_KINDS:]]:
        reasons.append(
            f"the actions {listing(rest)}, since {_MOST_KINDS} others look more like goals."
        )
    if automatic := [kind.name for kind in kinds[len(own) :]]:
        reasons.append(f"the actions {listing(automatic)}, which are sent automatically.")
    return own[:_MOST_KINDS], reasons
