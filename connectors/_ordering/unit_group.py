"""The pipeline of experiments that count units, and read their actions alike."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Self

import msgspec

from streaming_ci._base.arrays import Whole
from streaming_ci._base.times import NEVER
from streaming_ci._decision import UnitCounts
from streaming_ci._join import Cohort, SavedCohort, UnitStream

from .._addressing import REWARD, Event, Events
from .pipeline import Member, Pipeline, Usage


class UnitGroup(Pipeline):
    """Holds, orders and digests each action once for all its members.

    That is all they share. Whatever a report follows from is in the member's own `Cohort`, so a
    group can be formed and separated at any moment without changing a result.
    """

    def __init__(
        self,
        members: Sequence[tuple[Member, Cohort]],
        held: Iterable[Event],
        sharing_key: Hashable | None,
    ) -> None:
        super().__init__([member for member, _ in members], held)
        self.sharing_key = sharing_key
        self._cohorts = {member.name: cohort for member, cohort in members}
        self._stream = UnitStream(self._cohorts)

    @classmethod
    def merged(cls, groups: Sequence[Self]) -> Self:
        """Make one group of several, which have one member each and have read the same records.

        Their lines can still differ, by the clock or because one is new. An event that not all of
        them hold stays with those that do.
        """
        lines = [sorted(group.line.held) for group in groups]
        common = set.intersection(*(set(map(_identity, filter(_is_for_all, it))) for it in lines))
        held = [each for each in lines[0] if _is_for_all(each) and _identity(each) in common]
        members = []
        for group, line in zip(groups, lines, strict=True):
            group.settle()
            ((name, member),) = group.members.items()
            members.append((member, group._cohorts[name]))
            held += [
                msgspec.structs.replace(each, experiment=name)
                for each in line
                if not (_is_for_all(each) and _identity(each) in common)
            ]
        return cls(members, held, groups[0].sharing_key)

    def separated(self) -> list[Pipeline]:
        self.settle()
        return [
            UnitGroup([(member, self._cohorts[name])], self.line.events_for(name), self.sharing_key)
            for name, member in self.members.items()
        ]

    def hold_sorted(self, events: Events, sources: Whole, offsets: Whole, watermark: int) -> None:
        """Take those that are due as whole columns, which needs no check of their order."""
        if due := int(events.times.searchsorted(watermark)):
            self._take_in_order(self.line.exchange([], NEVER))
            self._stream.take(events.take(slice(due)).of_units(watermark))
        later = slice(due, None)
        super().hold_sorted(events.take(later), sources[later], offsets[later], watermark)

    @property
    def size(self) -> int:
        """The members keep much the same outsiders' actions, which then cost as much as one's."""
        size = super().size
        kept = [cohort.kept for cohort in self._cohorts.values()]
        return size - sum(kept) + max(kept)

    def settle(self) -> None:
        self._stream.settle()

    def usage(self, name: str) -> Usage:
        self.settle()
        cohort = self._cohorts[name]
        return Usage(cohort.pending, cohort.backlog, cohort.size, len(cohort))

    def unit_counts(self, name: str) -> UnitCounts:
        self.settle()
        return self._cohorts[name].unit_counts()

    def pass_over(self, name: str, records: int) -> None:
        self._cohorts[name].pass_over(records)

    def _take(self, event: Event) -> None:
        self._stream.with_room().add(
            event.time,
            event.kind != REWARD,
            event.dated,
            event.id or "",
            event.alias or "",
            event.action_id or "",
            event.payload,
            event.experiment,
        )

    def _advance_join(self, time: int) -> None:
        self._stream.queue.advance(time)

    def _knows(self, name: str, id: str | None) -> bool:
        return self._stream.knows(name, id)

    def _incomplete(self, closed: int, defaulted: int) -> int:
        return closed

    def _occupancy(self) -> list[tuple[int, int]]:
        self.settle()
        return [(cohort.pending, cohort.kept) for cohort in self._cohorts.values()]

    def _save_join(self, name: str) -> SavedCohort:
        self.settle()
        return self._cohorts[name].save()


def _is_for_all(event: Event) -> bool:
    return event.kind == REWARD and event.experiment is None


def _identity(action: Event) -> tuple[int, int, bytes]:
    """Tell an action from every other that was read. A record's links are held all or none."""
    return action.source, action.offset, action.payload
