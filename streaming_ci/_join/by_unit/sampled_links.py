"""What the links that were crowded out have cost, judged by the sample of them that was left."""

import copy
from collections.abc import Sequence
from typing import Self

import msgspec
import numpy as np

from ..._base.arrays import Growing, Whole, packed
from ..._base.undo import UndoLog
from .digests import NO_DIGEST, PLACEHOLDER_DIGEST, DigestIndex
from .events import UnitEvents
from .linking import Link


class SavedSampledLinks(msgspec.Struct):
    ids: bytes = b""
    weights: bytes = b""


class SampledLinks:
    """Remembers the ids that units gained by an early link that had outlasted others of its age.

    An id's weight is how many forgotten links its own stands for. Each action under that id alone
    shows that as many were lost. A record that links the id anew would have mended those others
    too, so it sets the weight to 0.
    """

    def __init__(self, saved: SavedSampledLinks) -> None:
        self._undo: UndoLog | None = None
        self._ids = DigestIndex(saved.ids)
        self._weights = Growing("<u2").load(saved.weights)
        if len(self._ids) != len(self._weights):
            raise ValueError("the columns of its sampled links do not fit together")

    def draft(self, undo: UndoLog) -> Self:
        """Give a copy that shares its storage, and notes what it overwrites there."""
        draft = copy.copy(self)
        draft._undo = undo
        draft._ids = self._ids.draft(undo)
        draft._weights = copy.copy(self._weights)
        return draft

    def save(self) -> SavedSampledLinks:
        return SavedSampledLinks(packed(self._ids.digests), packed(self._weights.values))

    def take(self, events: UnitEvents, made: Sequence[Link]) -> Whole:
        """Note the links that some events `made`, and give how many lost ones each event shows."""
        sampled = [link for link in made if link.stands_for]
        linked_at = {number: link.place for number, link in enumerate(sampled, len(self._ids))}
        if sampled:
            self._ids.add(np.array([link.id for link in sampled], np.uint64))
            self._weights.extend(np.array([link.stands_for for link in sampled]))
        lost = np.zeros(len(events.times), np.int64)
        if not len(self._ids):
            return lost
        is_pair = ~np.isin(events.aliases, (NO_DIGEST, PLACEHOLDER_DIGEST))
        numbers = np.column_stack((self._ids.find(events.units), self._ids.find(events.aliases)))
        weights = self._weights.values
        if self._undo is not None:
            self._undo.note(weights, numbers[numbers >= 0])
        for place, column in np.argwhere(numbers >= 0).tolist():
            number = numbers.item(place, column)
            if place <= linked_at.get(number, -1):
                continue
            if is_pair[place]:
                weights[number] = 0
            else:
                lost[place] = weights[number]
        return lost
