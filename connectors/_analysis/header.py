"""A source's columns as its first rows show them, and what to say when one is missing."""

from streaming_ci._base.errors import InvalidEvent
from streaming_ci._base.paths import flattened
from streaming_ci._base.text import listing, quote

from .._batches import Batch, OpenSource, Spelling, loosely
from .._config import preset_for

SAMPLE = 1000  # how many rows a guess about a column rests on


class Header:
    """Finds columns by name in the `first` batch that has any."""

    def __init__(self, source: OpenSource, first: Batch, spelling: Spelling) -> None:
        self.source = source
        self.first = first
        self.preset = preset_for(first.names())  # the vendor whose export this looks like
        self._has_exposure_test = bool(spelling.exposure)

    def find(self, name: str) -> str | None:
        """The column of that name, whatever its case and spacing."""
        names = self.first.names()
        if name in names or not self.first.column(name).is_absent:
            return name
        alike = [each for each in names if loosely(each) == loosely(name)]
        if len(alike) > 1:
            raise self.source.error(f"{quote(name)} could be any of the columns {listing(alike)}")
        return alike[0] if alike else None

    def require(self, name: str, option: str) -> str:
        found = self.find(name)
        if found is None:
            raise self.lacks(name, option)
        return found

    def lacks(self, name: str, option: str) -> InvalidEvent:
        return self.missing(f"column {quote(name)}", f"name the right one with {option}")

    def missing(self, what: str, advice: str) -> InvalidEvent:
        first = self.first
        found = flattened(first.record(int(first.faults.clear_of(len(first)).argmax())))
        message = f"there is no {what}; the columns are {listing(found, 60)}; {advice}"
        return self.source.error(message + self.vendor_hint())

    def vendor_hint(self) -> str:
        """Advice for the end of a message, if this is a vendor's export that lacks its preset."""
        if self._has_exposure_test or self.preset is None:
            return ""
        return (
            f'. This export needs preset = "{self.preset}", in a [sources] table whose name the '
            "file's starts with; streaming-ci init writes such a config"
        )
