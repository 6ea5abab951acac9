"""What `analyze` needs of a source of batches, such as a file."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field

from streaming_ci._base.errors import InvalidEvent
from streaming_ci._decision import Caution

from .batch import Batch
from .spelling import Fields

# Takes a message for people.
Say = Callable[[str], None]
# Takes such a message, or a warning, which the reports then have too.
Note = Callable[[str | Caution], None]
# Takes the amount that has been read so far.
Progress = Callable[[int], None]


def in_words(say: Say) -> Note:
    """Make a `Note` that only tells people, for reading that leads to no report."""
    return lambda message: say(message.message if isinstance(message, Caution) else message)


class EmptyLog(InvalidEvent):
    """A source with no rows."""


class OpenSource:
    """A source that is being read: its batches, and how to speak of a place in them.

    A reader sets what its format says of the rows before it gives the first batch.
    """

    def __init__(self, name: str, note: Note, batches: Iterable[Batch] = ()) -> None:
        self.name = name
        self.note = note
        self.batches = iter(batches)
        self.is_live = False  # rows may still be on their way, so nothing waits for the last
        self.unit = "row"  # what a batch's `lines` count
        self.usual_decimal_mark = "."
        self.usually_contextual = False

    def error(self, cause: object, line: int | None = None) -> InvalidEvent:
        where = self.name if line is None else f"{self.name} {self.unit} {line}"
        return InvalidEvent(f"{where}: {cause}")

    def empty(self, cause: str) -> EmptyLog:
        return EmptyLog(f"{self.name}: {cause}")


@dataclass(frozen=True, kw_only=True)
class Source(ABC):
    """Some of a log's rows. One with no `size` is opened once, and others may be opened again."""

    name: str
    size: int | None = None  # in the units of its progress
    config_name: str | None = None  # the topic or `[sources]` table that it stands for
    # Names for people, where the arms are numbers. They may be learnt as it is read.
    arm_names: Mapping[str, str] = field(default_factory=dict)

    @abstractmethod
    def open(
        self, fields: Fields, note: Note, progress: Progress
    ) -> AbstractContextManager[OpenSource]:
        """Start at the first row. The `fields` help to find a table's header."""
