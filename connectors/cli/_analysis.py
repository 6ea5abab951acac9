"""What the flags of `streaming-ci analyze` stand for, and printing its reports."""

import contextlib
from collections.abc import Callable
from dataclasses import asdict
from operator import attrgetter
from pathlib import Path
from typing import Any

from streaming_ci._base.errors import InvalidDesign
from streaming_ci._base.limits import MAX_HORIZON, choice
from streaming_ci._base.text import quote
from streaming_ci._base.times import DAWN, now
from streaming_ci._design import FLOOR_DECAY, Split
from streaming_ci._report import Report, by_names

from .._analysis import Log, ReadOptions, Request, analyze_log
from .._batches import Column, Fields
from .._config import Config, check_sources
from .._files import Part
from .._reading import read_times
from .._reports import History, next_slot_step
from ._terminal import open_file


def configured(config: Config, files: list[Part], given: Request) -> list[Request]:
    """Flags go before the config."""
    names, flags, requests = list(config.experiments), given.settings, []
    if not names:
        raise InvalidDesign("every experiment is archived, and has lost its settings")
    for name in [choice("experiment", flags["name"], names)] if "name" in flags else names:
        design, rules, start = attrgetter("design", "rules", "start")(config.experiments[name])
        check_sources(design, [each.source for each in files], "files; name its file SOURCE=FILE")
        joining = asdict(rules) | {"reward_window": rules.window_seconds} | given.joining
        # The config's own weights are only the default, unless it names others.
        saved: dict[str, Any] = design.save() | (
            {"weights": None} if design.is_default_method else {}
        )
        if "split" in flags and design.floor_decay == FLOOR_DECAY and not _is_dated(flags["split"]):
            del saved["floor_decay"]
        if design.primary is not None:
            primary = saved["metrics"][design.primary]
            saved["metrics"][design.primary] = {
                key: primary[key] for key in primary.keys() - flags.keys()
            }
        requests.append(Request(saved | flags, joining, DAWN if start is None else start))
    return requests


def split_of(text: str) -> str | Split:
    if text == "even":
        return text
    pairs = [each.rpartition("=") for each in text.split(",")]
    with contextlib.suppress(ValueError):
        weights = {arm.strip(): float(weight.strip().removesuffix("%")) for arm, _, weight in pairs}
        if all(weights) and len(weights) == len(pairs):
            return Split((DAWN,), (weights,))
    raise InvalidDesign(
        f"--split takes even, or each arm's weight as in control=90,test=10, not {quote(text)}"
    )


def _is_dated(split: str | Split) -> bool:
    return isinstance(split, Split) and split.starts != (DAWN,)


def export_time(text: str, fields: Fields) -> int:
    time = int(read_times(Column([text]), fields).values[0])
    if not DAWN < time <= now():
        raise InvalidDesign(
            f"--as-of takes a time that has passed, such as 2026-03-08T06:00Z, not {quote(text)}"
        )
    return time


def condition(text: str) -> tuple[str, str]:
    column, equals, value = text.partition("=")
    if not (column and equals):
        raise InvalidDesign(f"--where takes column=value, not {quote(text)}")
    return column.strip(), value


def print_reports(
    log: Log, options: ReadOptions, show: Callable[[Report], str], html: Path | None, between: str
) -> None:
    if html is not None:
        from ..http._page import standalone_page  # before the work, in case the extra is missing

    every = options.every or MAX_HORIZON

    def next_stop(step: int) -> int:
        return min(step + every - step % every, next_slot_step(step) if html else MAX_HORIZON)

    for number, reports in enumerate(analyze_log(log, options, next_stop)):
        print(end=between if number else "")
        history, printed = History(), None
        for report in reports:
            history.add(by_names(report))
            if report.step and report.step % every == 0 and report.status == "interim":
                print(show(report), flush=True)
                printed = report
        if html is not None:
            with open_file(html, "wb") as file:
                file.write(standalone_page(by_names(report), history))
        if report is not printed:
            print(show(report).rstrip(), flush=True)
