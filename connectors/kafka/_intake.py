"""Fetching records for some lanes."""

from collections.abc import Mapping

from ._clients import Cluster, Message, Partition
from ._merge import Lane
from ._waiting import StallWatch


class Intake:
    def __init__(self, cluster: Cluster, group: str) -> None:
        self.reader = cluster.reader(group)
        self._stalls = StallWatch(cluster, self.reader)
        self.lanes: list[Lane] = []

    def assign(self, lanes: list[Lane], others: Mapping[Partition, int]) -> None:
        self.lanes = lanes
        self.reader.assign({lane.partition: lane.fetched for lane in lanes} | dict(others))
        for lane in lanes:
            lane.paused = False

    def fetch(self, seconds: float) -> dict[Partition, list[Message]]:
        for lane in self.lanes:
            if lane.paused != lane.wants_pause():
                lane.paused = not lane.paused
                self.reader.set_paused(lane.partition, lane.paused)
        polled = self.reader.poll(seconds)
        for lane in self.lanes:
            lane.receive(polled.get(lane.partition, []), self.reader.positions[lane.partition])
        return polled

    def lag(self, ends: Mapping[Partition, int]) -> int:
        """Raises if some partition has stalled."""
        behind = [
            each for each in self.lanes if each.fetched < ends[each.partition] and not each.paused
        ]
        self._stalls.watch([lane.partition for lane in behind])
        return sum(max(ends[lane.partition] - lane.offset, 0) for lane in self.lanes)
