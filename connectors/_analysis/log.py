"""All the files of a log, opened one at a time, since a folder may hold thousands."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence

from streaming_ci._report import Caution

from .._batches import Spelling
from .._files import EmptyLog, OpenFile, Part, VowpalLog
from .arm_detection import in_label_order
from .log_part import LogPart
from .settings import ReadOptions


class Log(contextlib.ExitStack):
    """It looks into each file at once, to learn the arms. `progress` takes the bytes read."""

    def __init__(
        self,
        parts: Sequence[tuple[Part, Spelling]],
        options: ReadOptions,
        note: Callable[[str], None],
        progress: Callable[[int], None],
    ) -> None:
        super().__init__()
        self._options, self._progress = options, progress
        self._whole, self._done = len(parts) == 1 and options.config is None, 0
        self._say = functools.cache(note)  # a file that is opened twice says things once
        self.doubts: dict[str, Caution] = {}  # the first of each kind
        self._vowpal = VowpalLog()
        self.arm_names = self._vowpal.arm_names
        self._files: list[tuple[Part, Spelling, LogPart | None]] = []
        self._experiments: dict[str, None] = {}
        self._has_times = True
        self.chosen_only: str | None = None  # a file that has only the chosen arm's probability
        self._survey(parts)

    def __len__(self) -> int:
        return len(self._files)

    @property
    def experiment(self) -> str | None:
        return next(iter(self._experiments), None)

    def note(self, message: str, code: str | None = None) -> None:
        """With a code, it casts doubt on every result, so the reports have it too."""
        self._say(message)
        if code is not None:
            self.doubts.setdefault(code, Caution(code, None, message))

    def is_sorted_by_time(self, joined: bool) -> bool:
        """Whether its events are to be, for an experiment with or without a reward window."""
        wanted = (
            joined or self._has_times if len(self) > 1 else joined and self.first.source.is_file
        )
        return wanted and not (self._options.order_by or self._options.keep_order)

    def files(self) -> Iterator[LogPart]:
        matched = False
        for part, spelling, kept in self._files:
            with contextlib.nullcontext(kept) if kept else self._open(part, spelling) as file:
                yield file
            self._done += part.size or 0
            self._note_experiment(file)
            matched |= file.selection.has_matched
        if self._options.where and not (matched or self._options.config):
            raise self.first.selection.no_match()

    def _survey(self, parts: Sequence[tuple[Part, Spelling]]) -> None:
        arms: dict[str, None] = {}
        first, in_file_order, lacking = None, False, None
        for part, spelling in parts:
            with contextlib.ExitStack() as stack:
                try:
                    file = stack.enter_context(self._open(part, spelling))
                except EmptyLog as error:  # as on a day with no refunds
                    if first is None and part is parts[-1][0]:
                        raise
                    self.note(f"{error}.", "unread_input")
                    continue
                stays_open = len(parts) == 1 or part.size is None
                if stays_open:
                    self.push(stack.pop_all())
            self._files.append((part, spelling, file if stays_open else None))
            first = (
                file if first is None or (file.detected.form and not first.detected.form) else first
            )
            arms |= dict.fromkeys(file.detected.arms)
            in_file_order |= file.detected.form in ("columns", "mapping", "list")
            self._has_times &= file.has_times
            own = file.selection.lacking
            lacking = (
                own if lacking is None else {key: lacking[key] for key in lacking if key in own}
            )
            if file.detected.form == "chosen" and not (
                self._options.config or self._options.count_column
            ):
                self.chosen_only = file.source.name
            self._note_experiment(file)
        assert first is not None and lacking is not None
        for refusal in lacking.values():
            raise refusal
        self.first = first  # of those that have assignments
        self.arms = list(arms) if in_file_order or self._options.arms else in_label_order(arms)

    @contextlib.contextmanager
    def _open(self, part: Part, spelling: Spelling) -> Iterator[LogPart]:
        with part.open() as stream:
            source = OpenFile(part.name, stream, self.note, self._report, self._options.encoding)
            source.partition, source.vowpal = part.partition, self._vowpal
            yield LogPart(source, spelling, self._options, self._whole)

    def _report(self, read: int) -> None:
        self._progress(self._done + read)

    def _note_experiment(self, file: LogPart) -> None:
        if file.selection.experiment is not None:
            self._experiments[file.selection.experiment] = None
        if len(self._experiments) > 1:
            raise file.selection.several_experiments(self._experiments)
