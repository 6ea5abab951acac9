"""Vowpal Wabbit's DSJSON: one contextual-bandit decision on each line."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.paths import Record
from streaming_ci._base.text import label, quote

from ..._batches import Batch, Fields, decode
from ..open_file import OpenFile
from .json_formats import json_values
from .text import whole_lines
from .vowpal import Actions, arm_at

_OTHER_LINES = "lines that are not decisions"


def read_dsjson(source: OpenFile, text: Iterator[bytes], fields: Fields) -> Iterator[Batch]:
    pieces = whole_lines(source, text)
    lines = (
        (range(first, first + len(ends)), data.split(b"\n")[:-1]) for first, data, ends in pieces
    )
    return _Decisions(source, fields).batches(lines)


def read_dsjson_array(source: OpenFile, text: Iterator[bytes], fields: Fields) -> Iterator[Batch]:
    return _Decisions(source, fields).batches(json_values(source, text))


class _Decisions:
    def __init__(self, source: OpenFile, fields: Fields) -> None:
        self._source, self._fields, self._actions = source, fields, Actions(source)

    def batches(self, pieces: Iterable[tuple[Sequence[int], list[bytes]]]) -> Iterator[Batch]:
        for numbers, texts in pieces:
            lines, events = [], []
            for line, text in zip(numbers, map(bytes.strip, texts), strict=True):
                if text and (event := self._read(text, line)) is not None:
                    lines.append(line)
                    events.append(event)
            yield Batch.of_records(events, lines)
        self._actions.finish()

    def _read(self, text: bytes, line: int) -> Record | InvalidEvent | None:
        """None for what VW itself skips: a checkpoint, a dangling reward, an unshown action."""
        try:
            row = decode(text) if text.startswith(b"{") else {}
        except InvalidEvent as error:
            return error
        labels = {key.lower(): value for key, value in row.items() if key[:6].lower() == "_label"}
        if "_outcomes" in row:
            return InvalidEvent(
                "slates and conditional contextual bandits (_outcomes) are not supported"
            )
        if row.get("_skipLearn") is True or not (row.get("a") or labels):
            marked = "decisions marked _skipLearn" if "_skipLearn" in row else _OTHER_LINES
            self._actions.left_out[marked] += 1
            return None
        self._check_dropped(row.get("pdrop") or 0, line)
        try:
            return row | self._event(row, labels)
        except InvalidEvent as error:
            return error

    def _check_dropped(self, share: Any, line: int) -> None:
        """Dropping events at one rate thins the log, and changes no mean."""
        log = self._source.vowpal
        log.pdrop = share if log.pdrop is None else log.pdrop
        if share != log.pdrop:
            raise self._source.error(
                f"pdrop is {quote(share)} here and {quote(log.pdrop)} before, so the log kept "
                "some kinds of event more than others, usually the rewarded ones. Its means are "
                "too high, and the missing events' steps and probabilities are lost; analyse the "
                "log from before it was thinned",
                line,
            )

    def _event(self, row: Record, labels: Record) -> Record:
        fields, ranked, chances = self._fields, row.get("a"), row.get("p")
        ranked, index = ranked if isinstance(ranked, list) else [], labels.get("_labelindex")
        context = row.get("c")
        candidates = context.get("_multi") if isinstance(context, dict) else row.get("_multi")
        candidates = candidates if isinstance(candidates, list) else []
        # Among candidates, VW puts the label on the one at the index, whatever action it names.
        if type(index) is int and (candidates or "_label_action" not in labels):
            action: Any = index + 1
        else:
            action = labels.get("_label_action", next(iter(ranked), None))
        if action is None:
            raise InvalidEvent("the line has a label, but no action")
        arms = self._actions.arms(self._tags(candidates), candidates)
        cost = labels.get("_label_cost")
        if cost is not None and not (isinstance(cost, float | int) and abs(cost) < 1e300):
            raise InvalidEvent("_label_cost must be a finite number")
        event = {
            fields.arm: arm_at(arms, action),
            fields.reward: None if cost is None else 0.0 - cost,
            fields.id: row.get("EventId"),
        }
        if "Timestamp" in row:
            event[fields.timestamp] = row["Timestamp"]
        if isinstance(chances, list) and len(chances) > 1:
            # Both lists are in the order of the ranking, which changes from line to line.
            vector = dict(
                zip((label(arm_at(arms, each)) for each in ranked), chances, strict=False)
            )
            if not len(vector) == len(ranked) == len(chances):
                raise InvalidEvent("a and p must have the same length, and no action twice")
            return event | {fields.propensities: vector}
        chosen = chances[0] if isinstance(chances, list) and chances else chances
        return event | {fields.propensity: labels.get("_label_probability", chosen)}

    def _tags(self, candidates: list[Any]) -> list[Any]:
        """By the first path that tells them apart, since a brand may have an id too."""
        found, log = list(map(_ids, candidates)), self._source.vowpal
        for path in found[0] if log.id_path is None and len(found) > 1 else ():
            if len({str(each[path]) for each in found if path in each}) == len(found):
                log.id_path = path
                break
        return [each.get(log.id_path or "", next(iter(each.values()), None)) for each in found]


def _ids(candidate: Any) -> dict[str, Any]:
    """Its tag and its ids by their paths. A namespace is an object, or a list of them."""
    if not isinstance(candidate, dict):
        return {}
    spaces = [("", candidate)] + [
        (name, each)
        for name, value in candidate.items()
        for each in (value if isinstance(value, list) else [value])
        if isinstance(each, dict)
    ]
    return {
        f"{name}.{key}": space[key]
        for name, space in spaces
        for key in ("_tag", "id", "_id", "Id")
        if space.get(key) is not None
    }
