"""The pipeline of an experiment that goes by ids."""

from collections.abc import Iterable

import msgspec

from streaming_ci._base.times import DAWN
from streaming_ci._join import IdMatcher

from .._addressing import ASSIGNMENT, DEFAULTED, REWARD, Event, Observations
from .pipeline import Member, Pipeline, Usage


class IdPipeline(Pipeline):
    """Has one member, since a reward belongs to one assignment."""

    def __init__(self, member: Member, matcher: IdMatcher, held: Iterable[Event]) -> None:
        super().__init__([member], held)
        self._member = member
        self._matcher = matcher

    def pass_many(self, run: Observations) -> bool:
        """Take a run at once, unless some observation is repeated or out of order."""
        clock = self._member.clock
        times = [each for each in run.times if each != DAWN] if DAWN in run.times else run.times
        if times and (times[0] < max(clock.last, clock.time) or times != sorted(times)):
            return False
        if not self._matcher.observe_many(run.ids, run.rows):
            return False
        for time in times[-2:]:
            clock.see(time)
        return True

    def settle(self) -> None:
        self._matcher.settle()

    def usage(self, name: str) -> Usage:
        self.settle()
        return Usage(self._matcher.pending, self._matcher.backlog, self._matcher.size)

    def unit_counts(self, name: str) -> None:
        return None

    def pass_over(self, name: str, records: int) -> None:
        """Count the rows of users outside the experiment. It is offered no actions."""
        self._member.counts.outside += records

    def separated(self) -> list[Pipeline]:
        return [self]

    def _take(self, event: Event) -> None:
        matcher, payload = self._matcher, event.payload
        if event.kind == REWARD:
            matcher.reward(event.id or "", event.time, payload, dated=event.dated)
        elif event.kind == ASSIGNMENT:
            assert event.id is not None
            matcher.assign(event.id, event.time, payload)
        else:
            if event.kind == DEFAULTED and not matcher.knows(event.id):
                self._member.counts.defaulted += 1
            matcher.observe(event.id, event.time, payload)

    def _advance_join(self, time: int) -> None:
        self._matcher.advance(time)

    def _knows(self, name: str, id: str | None) -> bool:
        return self._matcher.knows(id)

    def _incomplete(self, closed: int, defaulted: int) -> int:
        return min(closed, defaulted)  # one that has its reward is complete

    def _occupancy(self) -> Usage:
        return self.usage(self.leader)

    def _save_join(self, name: str) -> msgspec.Struct:
        return self._matcher.save()
