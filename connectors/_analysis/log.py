"""All the sources of a log, opened one at a time, since a folder may hold thousands."""

import contextlib
import functools
from collections.abc import Iterator, Sequence

from streaming_ci._base.errors import InvalidDesign, InvalidEvent
from streaming_ci._decision import Caution, caution

from .._batches import EmptyLog, Progress, Say, Source, in_words
from .arm_detection import in_label_order
from .log_part import LogPart
from .settings import Settings


class Log(contextlib.ExitStack):
    """Looks into each source at once to learn the arms, and then gives the sources in turn."""

    def __init__(
        self, sources: Sequence[Source], settings: Settings, note: Say, progress: Progress
    ) -> None:
        super().__init__()
        if not sources:
            raise InvalidDesign("there is no source to analyse")
        self._settings = settings
        self._progress = progress
        self._done = 0  # the size of the sources that have been read
        self._say = functools.cache(note)  # a source that is opened twice says things once
        self._is_one_source = len(sources) == 1
        # Each source that has rows, and its part if that is being kept open.
        self._sources: list[tuple[Source, LogPart | None]] = []
        self._experiments: dict[str, None] = {}
        self._has_times = True
        self.doubts: dict[str, Caution] = {}  # the first of each kind
        self.chosen_only: str | None = None  # a source that has only the chosen arm's probability
        with contextlib.ExitStack() as kept_open:
            self._survey(self._first_looks(sources, kept_open))
            self.push(kept_open.pop_all())

    def __len__(self) -> int:
        return len(self._sources)

    @property
    def experiment(self) -> str | None:
        return next(iter(self._experiments), None)

    @property
    def arm_names(self) -> dict[str, str]:
        """The names that the sources have given so far to numbered arms."""
        names: dict[str, str] = {}
        for source, _ in self._sources:
            names |= source.arm_names
        return names

    def note(self, message: str | Caution) -> None:
        """Tell the user. A warning casts doubt on every result, so the reports have it too."""
        in_words(self._say)(message)
        if isinstance(message, Caution):
            self.doubts.setdefault(message.code, message)

    def is_sorted_by_time(self, joined: bool) -> bool:
        """Whether its events are to be, for an experiment with or without a reward window."""
        if self._settings.order_by or self._settings.keep_order:
            return False
        if len(self) > 1:
            return joined or self._has_times
        return joined and not self.first.source.is_live

    def parts(self) -> Iterator[LogPart]:
        """Each source in turn, open until the next is asked for."""
        matched = False
        reopened = self.enter_context(contextlib.ExitStack())  # in case the caller stops early
        for source, kept in self._sources:
            with reopened:
                part = kept or reopened.enter_context(self._open(source))
                yield part
            self._done += source.size or 0
            self._note_experiment(part)
            matched |= part.selection.has_matched
        if self._settings.where and not (matched or self._settings.config):
            raise self.first.selection.no_match()

    def _first_looks(
        self, sources: Sequence[Source], kept_open: contextlib.ExitStack
    ) -> Iterator[LogPart]:
        """Open each source that has rows. A lone one stays open, as does one that cannot reopen."""
        for source in sources:
            with contextlib.ExitStack() as stack:
                try:
                    part = stack.enter_context(self._open(source))
                except EmptyLog as error:  # as on a day with no refunds
                    if not self._sources and source is sources[-1]:
                        raise
                    self.note(caution("unread_input", cause=f"{error}."))
                    continue
                stays_open = self._is_one_source or source.size is None
                if stays_open:
                    kept_open.push(stack.pop_all())
            self._sources.append((source, part if stays_open else None))
            yield part

    def _survey(self, parts: Iterator[LogPart]) -> None:
        """Learn the arms, and refuse a column that the user named and no source has."""
        settings = self._settings
        arms: dict[str, None] = {}
        has_arm_order = bool(settings.arms)
        first = None
        lacking: dict[str, InvalidEvent] = {}
        for part in parts:
            form = part.detected.form
            if first is None:
                lacking = part.selection.lacking
            if first is None or (form and not first.detected.form):
                first = part
            lacking = {name: lacking[name] for name in lacking if name in part.selection.lacking}
            arms |= dict.fromkeys(part.detected.arms)
            has_arm_order |= form in ("columns", "mapping", "list")
            self._has_times &= part.has_times
            if form == "chosen" and settings.mode.has_draws:
                self.chosen_only = part.source.name
            self._note_experiment(part)
        assert first is not None
        for refusal in lacking.values():
            raise refusal
        self.first = first  # of those that have assignments
        self.arms = list(arms) if has_arm_order else in_label_order(arms)

    @contextlib.contextmanager
    def _open(self, source: Source) -> Iterator[LogPart]:
        spelling = self._settings.spelling(source.config_name)
        is_whole_log = self._is_one_source and self._settings.config is None
        with source.open(spelling.fields, self.note, self._show_progress) as opened:
            yield LogPart(opened, spelling, self._settings, is_whole_log)

    def _show_progress(self, read: int) -> None:
        self._progress(self._done + read)

    def _note_experiment(self, part: LogPart) -> None:
        if part.selection.experiment is not None:
            self._experiments[part.selection.experiment] = None
        if len(self._experiments) > 1:
            raise part.selection.several_experiments(self._experiments)
