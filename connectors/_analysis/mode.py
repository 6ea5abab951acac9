"""What a log's rows stand for. Each other kind of log overrides the steps in which it differs."""

from collections.abc import Callable, Mapping
from typing import Any

from streaming_ci._decision import Caution, caution
from streaming_ci._report import Report

from .._batches import Batch, Fields, Note, Spelling
from .header import Header


class Mode:
    """The usual log: each row is an event, with the probabilities of its draw or under a split."""

    # Whether each row tells how likely its own draw was. Some checks and defaults rest on that.
    has_draws = True
    # Whether only the field of the chosen arm's probability is read, whatever else a row has.
    only_chosen = False
    # What the horizon counts, for a message.
    steps = "rows"

    def design_settings(
        self, given: Mapping[str, Any], joining: Mapping[str, Any], has_config: bool
    ) -> dict[str, Any]:
        """Add the settings that such a log implies, and refuse those that it cannot serve."""
        return dict(given)

    def columns(self, header: Header, given: Fields) -> dict[str, str]:
        """The fields that such a log finds in a way of its own."""
        return {}

    def preparation(self, header: Header, spelling: Spelling) -> Callable[[Batch], Batch]:
        """What to do to each of a source's batches before its rows are checked as events."""
        return lambda batch: batch

    def assume_horizon(self, length: int, note: Note) -> list[Caution]:
        """Say that the log's length is taken for the horizon, and give the reports' warnings."""
        note(
            f"No --horizon given, so it is the {length:,} accepted {self.steps}. The final "
            "interval is valid only if that length was fixed in advance."
        )
        return [caution("assumed_horizon")]

    def restated(self, report: Report) -> Report:
        """The report without what such a log cannot support."""
        return report
