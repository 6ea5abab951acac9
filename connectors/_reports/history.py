"""An experiment's reports over time, thinned to a bounded size."""

import math
from typing import Any

import msgspec

from streaming_ci._report import Report

MAX_POINTS = 200
_RATIO = 1.04


def slot(step: int) -> int:
    """Steps fall in slots 4% apart, and a history keeps one report from each."""
    return int(math.log(step) / math.log(_RATIO)) if step else -1


def next_slot_step(step: int) -> int:
    return max(step + 1, math.ceil(_RATIO ** (slot(step) + 1)))


class History:
    """The first report of each of the last slots. Reports may come in any order."""

    def __init__(self) -> None:
        # Kept as JSON, which is a fraction of the size of the objects.
        self._points: dict[int, tuple[int, bytes]] = {}

    def add(self, report: Report) -> None:
        place = slot(report.step)
        if report.step and (place not in self._points or report.step < self._points[place][0]):
            self._points[place] = report.step, _point(report)
            if len(self._points) >= MAX_POINTS:
                del self._points[min(self._points)]

    def points(self, latest: Report) -> list[msgspec.Raw]:
        """In step order up to and with the latest report, ready for msgspec to write."""
        earlier = [point for step, point in sorted(self._points.values()) if step < latest.step]
        return list(map(msgspec.Raw, [*earlier, _point(latest)] if latest.step else []))


def _point(report: Report) -> bytes:
    point: dict[str, Any] = {"step": report.step, "status": report.status}
    point["contenders"] = report.decision and report.decision.contenders
    tables = {name: getattr(report, name) for name in ("arms", "contrasts", "comparisons")}
    return msgspec.json.encode(point | tables)
