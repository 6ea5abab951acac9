"""Finding the assignments whose rewards retention may have deleted before the first start."""

import numpy as np

from streaming_ci._base.arrays import Mask
from streaming_ci._base.text import quote
from streaming_ci._base.times import DAWN, Clock, iso

from .._addressing import ASSIGNMENT
from .._failures import Refusal
from ._clients import Message, Partition
from ._source import Piece, Rejection
from ._state import Place


class RetentionGuard:
    """Looks for assignments that were written before `whole_from`, when every partition is whole.

    One record that has such assignments may only have a wrong time, so they are rejected. A second
    shows a backlog, and only the user knows whether its rewards are lost.
    """

    def __init__(self, whole_from: int, places: list[Place], names: list[str]) -> None:
        self._whole_from, self._names = whole_from, names
        self._clocks = {(at.topic, at.partition): Clock(at.written, at.written) for at in places}
        self._has_met_one = False

    def checked(self, partition: Partition, piece: Piece, messages: list[Message]) -> Piece:
        """Give a partition's next piece without such assignments, or raise a Refusal."""
        if self._whole_from == DAWN:
            return piece
        early, routed = self._early(partition, piece), piece.routed
        if not early.any():
            return piece
        rows, owners = routed.events.rows[early], routed.recipients[early]
        danger = f"from before {iso(self._whole_from)}, and retention may have deleted"
        place, *others = np.unique(piece.places[rows]).tolist()
        if others or self._has_met_one:
            raise Refusal(
                f"experiment {quote(self._names[owners[-1]])} has assignments {danger} their "
                "rewards, which would then count as missing. Set start_time in [kafka] to that "
                "time to leave them out, or to an earlier one if nothing was lost"
            )
        self._has_met_one = True

        rejected = dict(routed.rejected)
        for owner in np.unique(owners).tolist():
            own = np.isin(np.arange(len(piece.places)), rows[owners == owner])
            rejected[owner] = own | rejected.get(owner, False)
        routed = routed._replace(
            events=routed.events.select(~early),
            recipients=routed.recipients[~early],
            shared=routed.shared[~early],
            rejected=rejected,
        )
        record, reason = messages[place], f"the assignment's record is {danger} its reward"
        rejection = Rejection(place, reason, record.key, record.value or b"", is_general=False)
        rejections = sorted([rejection, *piece.rejections], key=lambda each: each.place)
        return piece._replace(routed=routed, rejections=rejections)

    def _early(self, partition: Partition, piece: Piece) -> Mask:
        """Whatever its time says, a record was not written before those that it follows."""
        events = piece.routed.events
        places = piece.places[events.rows]
        reached = self._clocks[partition].see_all(piece.written)[places]
        claimed = np.where(piece.written[places] == DAWN, events.times, piece.written[places])
        is_early: Mask = np.maximum(claimed, reached) < self._whole_from
        return is_early & np.equal(events.kinds, ASSIGNMENT)
