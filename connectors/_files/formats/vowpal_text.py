"""Vowpal Wabbit's text formats for contextual bandits. They have the chosen action's probability.

On one line, a decision is `action:cost:probability | features`. On several, it is a line for each
candidate and then a blank one, and the chosen candidate is the one that has the label.
"""

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.limits import MAX_ARMS
from streaming_ci._base.paths import Record
from streaming_ci._base.text import listing

from ..._batches import Batch, Fields
from ..._reading import number
from ..open_file import OpenFile
from .text import whole_lines
from .vowpal import Actions

_LINES_SEEN_FIRST, _ROWS_IN_BATCH = 2 * MAX_ARMS + 4, 20_000
_ID = re.compile(r"\s_?[iI]d=([^\s|:]+)")


class _Line(NamedTuple):
    number: int
    is_blank: bool
    is_shared: bool
    labels: list[str]  # action:cost:probability
    tag: str | None
    features: str


def read_vowpal_text(source: OpenFile, text: Iterator[bytes], fields: Fields) -> Iterator[Batch]:
    numbered = (
        each
        for piece in whole_lines(source, text)
        for each in enumerate(piece.split(), piece.first)
    )
    lines: Iterator[_Line] = itertools.starmap(_line, numbered)
    head = list(itertools.islice(lines, _LINES_SEEN_FIRST))
    sizes = [
        (len(block), sum(bool(line.labels) for line in block)) for block in _blocks(iter(head))
    ]
    several = any(line.is_shared for line in head) or (
        max(sizes)[0] > 1 and all(count <= 1 for _, count in sizes)
    )
    lines, actions = itertools.chain(head, lines), Actions(source)
    blocks = _blocks(lines) if several else ([line] for line in lines if not line.is_blank)

    def decisions() -> Iterator[tuple[int, Record | InvalidEvent]]:
        for block in blocks:
            if not any(line.labels for line in block):
                actions.left_out["examples with no label"] += 1
                continue
            try:
                yield block[0].number, _event(block, actions if several else None, fields)
            except InvalidEvent as error:
                yield block[0].number, error

    found = decisions()
    while some := list(itertools.islice(found, _ROWS_IN_BATCH)):
        yield Batch.of_records([event for _, event in some], [line for line, _ in some])
    actions.finish()


def _line(place: int, text: str) -> _Line:
    start, bar, features = text.partition("|")
    words, tag = start.split(), None
    # A tag touches the bar, or starts with a quote mark.
    if words and (
        words[-1].startswith("'")
        or (
            bar
            and not start[-1].isspace()
            and not re.match(r"\d+:", words[-1])
            and words[-1] != "shared"
        )
    ):
        tag = words.pop().removeprefix("'")
    elif own_id := _ID.search(features):
        tag = own_id[1]
    labels = [word for word in words if ":" in word] if bar or not words else [text]
    return _Line(place, not text.strip(), words[:1] == ["shared"], labels, tag, features.strip())


def _blocks(lines: Iterator[_Line]) -> Iterator[list[_Line]]:
    for is_blank, block in itertools.groupby(lines, lambda line: line.is_blank):
        if not is_blank:
            yield list(itertools.islice(block, _LINES_SEEN_FIRST))


def _event(block: list[_Line], actions: Actions | None, fields: Fields) -> Record:
    candidates = [line for line in block if not line.is_shared]
    labels = [(place, each) for place, line in enumerate(candidates) for each in line.labels]
    if len(labels) != 1 or len(parts := labels[0][1].split(":")) != 3 or len(candidates) > MAX_ARMS:
        found = listing([each for _, each in labels], 3)
        raise InvalidEvent(
            f"a decision needs one label, as action:cost:probability before a bar, and has {found}"
        )
    arm, place = parts[0], labels[0][0]
    if actions is not None:  # the label's own number is then of no account
        arms = actions.arms(
            [line.tag for line in candidates], [line.features for line in candidates]
        )
        arm = str(place + 1) if arms is None else arms[place]
    cost = number("cost", parts[1])
    return {
        fields.arm: arm,
        fields.reward: None if cost is None else 0.0 - cost,
        fields.propensity: parts[2],
    }
