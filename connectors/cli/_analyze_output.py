"""Printing the reports of `streaming-ci analyze`, and writing its page."""

import json
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from streaming_ci._base.errors import InvalidDesign
from streaming_ci._report import Report, as_text, by_names

from .._analysis import Settings
from .._batches import Source
from .._reports import History
from ._terminal import open_file


@dataclass(frozen=True, kw_only=True)
class Output:
    """How the user wants the reports shown."""

    as_json: bool
    contrasts: bool
    all_arms: bool
    every: int | None
    html: Path | None

    def check(self, sources: Sequence[Source], settings: Settings) -> None:
        """Refuse, before the work, a page that cannot be written."""
        if self.html is None:
            return
        if len(settings.requests) > 1:
            raise InvalidDesign("--html shows one experiment; pick it with --name")
        paths = (source.name for source in sources if os.path.exists(source.name))
        if self.html.exists() and any(map(self.html.samefile, paths)):
            raise InvalidDesign("--html names the log itself; choose another file")
        from ..http import _page  # noqa: F401 - it raises if the extra is missing

    def show(self, experiments: Iterable[Iterable[Report]]) -> None:
        for number, reports in enumerate(experiments):
            if number and not self.as_json:
                print()
            self._show_experiment(reports)

    def _show_experiment(self, reports: Iterable[Report]) -> None:
        history = History()
        printed = None
        for report in reports:
            history.add(by_names(report))
            if self._is_due(report):
                print(self._text(report), flush=True)
                printed = report
        if self.html is not None:
            from ..http._page import standalone_page

            with open_file(self.html, "wb") as file:
                file.write(standalone_page(by_names(report), history))
        if report is not printed:
            print(self._text(report).rstrip(), flush=True)

    def _is_due(self, report: Report) -> bool:
        """Whether `--every` asks for it. Other interim reports are for the page alone."""
        if self.every is None or report.status != "interim":
            return False
        return report.step > 0 and report.step % self.every == 0

    def _text(self, report: Report) -> str:
        if self.as_json:
            return json.dumps(report.to_dict())
        return as_text(report, contrasts=self.contrasts, all_arms=self.all_arms) + "\n"
