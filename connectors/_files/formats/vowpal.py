"""What Vowpal Wabbit's formats share: telling actions apart, and counting what is left out."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.limits import MAX_ARMS, MAX_NAME
from streaming_ci._base.text import label, quote
from streaming_ci._decision import caution

from ..open_file import OpenFile


class Actions:
    """An action's number is only its place among one decision's candidates, so we go by tags.

    Tags are numbered as they are first seen. So where the candidates never move, an arm's number is
    the one that the log gives it.
    """

    def __init__(self, source: OpenFile) -> None:
        self._source = source
        source.usually_contextual = True
        self._log = source.vowpal
        self._numbers = {tag: number for number, tag in self._log.arm_names.items()}
        self._have_changed = False
        self.left_out: Counter[str] = Counter()

    def arms(self, tags: Sequence[Any], candidates: Sequence[Any]) -> list[str] | None:
        """The arm at each place, or None if the places themselves are the arms."""
        names = [
            label(tag)[:MAX_NAME] for tag in tags if isinstance(tag, str | int) and str(tag).strip()
        ]
        if not tags or len(set(names)) < len(tags):
            if self._numbers:
                raise InvalidEvent(
                    "the earlier decisions tag each candidate, and this one does not"
                )
            if self._log.untagged is None:
                self._log.untagged = candidates
            self._have_changed |= candidates != self._log.untagged
            return None
        if self._log.untagged is not None:
            raise InvalidEvent("this decision tags each candidate, and the earlier ones do not")
        for name in names:
            if name not in self._numbers:
                if len(self._numbers) == MAX_ARMS:
                    raise InvalidEvent(
                        f"the candidates have over {MAX_ARMS:,} different tags, which is the limit"
                    )
                self._numbers[name] = number = str(len(self._numbers) + 1)
                self._log.arm_names[number] = name
        return [self._numbers[name] for name in names]

    def finish(self) -> None:
        if self._have_changed:
            self._source.note(caution("untagged_actions"))
        if self.left_out:
            counts = " and ".join(f"{count:,} {what}" for what, count in self.left_out.items())
            self._source.note(caution("unread_input", cause=f"Left out {counts}."))


def arm_at(arms: list[str] | None, action: Any) -> Any:
    """`action` counts from 1."""
    if arms is None:
        return action
    place = label(action)
    if not (place.isdecimal() and len(place) < 9 and 1 <= int(place) <= len(arms)):
        raise InvalidEvent(f"action {quote(action)} is not among the {len(arms)} candidates")
    return arms[int(place) - 1]
