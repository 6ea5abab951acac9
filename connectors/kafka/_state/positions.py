"""How far a shard's inputs have been read. All of this is stored."""

import msgspec

from streaming_ci._base.arrays import Mask
from streaming_ci._base.log_end import SavedLogEnd
from streaming_ci._base.times import DAWN

from .versions import ConfigVersion

# A usable record takes back this many strikes, so they grow only while nine in ten are rejected.
_MENDED_BY_ONE, _TOO_MANY, _MOST = 9, 100, 1000


class Strikes(msgspec.Struct, frozen=True, array_like=True):
    """How a partition's latest records fared."""

    count: int = 0
    any_used: bool = True
    reason: str = ""

    @property
    def too_many(self) -> bool:
        return self.count >= _TOO_MANY

    def after(self, rejected: Mask, any_sound: bool, reason: str | None) -> "Strikes":
        """`rejected` leaves out the records that were skipped, and `any_sound` does not."""
        count = self.count
        for each in rejected.tolist() if count or reason else ():
            count = min(count + 1, _MOST) if each else max(count - _MENDED_BY_ONE, 0)
        return Strikes(
            count,
            self.any_used or any_sound,
            (reason or self.reason)[:300] if count else "",
        )


class Place(msgspec.Struct):
    """In one partition."""

    topic: str
    partition: int
    offset: int
    clock: tuple[int, int] = (DAWN, DAWN)
    written: int = DAWN  # the latest record time so far
    strikes: Strikes = Strikes()
    latest: int = DAWN  # the latest timestamp within any record
    history_end: SavedLogEnd | None = None  # while its latest records are loaded history


class Position(msgspec.Struct):
    """In all of them. Records that were written before `since` are skipped."""

    places: list[Place]
    watermark: int = DAWN
    unnamed_go_to: str | None = None  # the experiment that has been taking records which name none
    since: int = DAWN


class Progress(msgspec.Struct):
    """The position of the experiments that are up to date, and what they were read with."""

    # The settings that say which records are read and what they mean. They may not change.
    reading: dict[str, str]
    topic_ids: dict[str, str | None]
    places: list[Place]
    watermark: int = DAWN
    unnamed_go_to: str | None = None
    # If retention had been at work before the first start: the record time from which all is there.
    whole_from: int = DAWN
    catching_up: bool = False  # whether some other experiment is on its way here
    config: ConfigVersion | None = None  # as read by the first worker that saved under it
    # For the experiments that were archived last, the digests of the tables that each had run with.
    archived: dict[str, list[str]] = {}
