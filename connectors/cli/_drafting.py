"""A first config, as text, from a survey of an export."""

import json
import math
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from streaming_ci._base.errors import InvalidDesign
from streaming_ci._base.text import listing, printable

from .._files import Survey

_MOST_EXPERIMENTS, _MOST_ARMS, _MOST_KINDS = 10, 50, 5
_BASELINES = "control", "current", "original", "baseline", "default"
# Counts that are within this many standard errors of an even split are taken for one.
_EVEN_ENOUGH = 3.3
_OPENING = """\
# A first config, from a sample of the export. Check each line that is marked GUESS.
# A file belongs to the source that its name starts with, and a Kafka topic to that of its own name.
"""


def config_lines(surveys: list[Survey]) -> Iterator[str]:
    yield _OPENING
    found: dict[str, tuple[Survey, Counter[str]]] = {}
    for survey in filter(_has_users, surveys):
        for name in survey.first_arms:
            found.setdefault(name or survey.name, (survey, Counter()))[1].update(survey.arms(name))
    usable = [name for name, (_, arms) in found.items() if 2 <= len(arms) <= _MOST_ARMS]
    names = sorted(usable, key=lambda name: -found[name][1].total())[:_MOST_EXPERIMENTS]
    metrics = _metrics(list(filter(_has_users, surveys)))
    if not (names and metrics):
        columns = listing([column for each in surveys for column in each.columns], 40)
        raise InvalidDesign(
            f"found no {'actions' if names else 'exposures to two arms or more'} with a user and a "
            f"time among the columns {columns}. A table in which each row has its own result needs "
            "no config: run analyze with --split, --arm-column and --reward-column, and with "
            "--count-column if a row stands for many events"
        )
    for name in names:
        yield from _experiment(name, *found[name], metrics)
    if left_out := sorted(found.keys() - names):
        yield f"# Left out, with one arm or few users: {printable(listing(left_out))}\n"
    for survey in surveys:
        yield f"[sources.{_key(survey.name)}]"
        if not _has_users(survey):
            yield "# It has no metric, as no unit and timestamp were found in it."
        yield from (_line(key, path, "by the columns' names") for key, path in survey.table.items())
        yield ""


def _has_users(survey: Survey) -> bool:
    return "preset" in survey.table or {"unit", "timestamp"} <= survey.table.keys()


def _experiment(
    name: str, survey: Survey, units: Counter[str], metrics: dict[str, list[str]]
) -> Iterator[str]:
    table = f"experiments.{_key(name)}"
    arms = sorted(units, key=lambda arm: (arm.lower() not in _BASELINES, arm))
    seen = round(units.total() / survey.share_read)
    yield f"[{table}]"
    yield _line("arms", arms, "the first is the baseline")
    yield "# The number of users at which it ends: the one that you planned, not what you have."
    yield _line("horizon", _rounded_up(2 * seen), f"at least twice the {seen:,} so far")
    yield _line("unit", "user_id")
    yield _line("reward_window", "1d", "how long after a user's first exposure their actions count")
    if not survey.has_propensities:
        yield "# The flag's own. A ramp: [{ weights = {...} }, { from = TIME, weights = {...} }]"
        counts = ", ".join(f"{units[arm]:,}" for arm in arms)
        yield _line("split", _split(arms, units), f"from {counts} users")
    yield _line("primary", next(iter(metrics)), "the metric that picks the winner")
    for metric, lines in metrics.items():
        yield from ("", f"[{table}.metrics.{_key(metric)}]", *lines)
    yield ""


def _split(arms: list[str], units: Counter[str]) -> Any:
    """In steps of 5%, so that a fault in the traffic is not taken for the plan."""
    total, even = units.total(), 1 / len(arms)
    error = math.sqrt(total * even * (1 - even))
    if all(
        abs(units[arm] - total * even) <= max(_EVEN_ENOUGH * error, 0.025 * total) for arm in arms
    ):
        return "even"
    return {arm: max(5 * round(20 * units[arm] / total), 1) for arm in arms}


def _metrics(surveys: list[Survey]) -> dict[str, list[str]]:
    """The commonest actions, those with an amount first."""
    kinds = [
        (survey, kind, actions)
        for survey in surveys
        for kind, actions in survey.actions.items()
        if kind or not (survey.event or survey.first_arms)
    ]
    own = [each for each in kinds if not each[1].startswith("$")] or kinds  # and not the vendor's
    metrics: dict[str, list[str]] = {}
    for survey, kind, actions in sorted(
        own, key=lambda each: (each[2].value is None, -each[2].count)
    )[:_MOST_KINDS]:
        name = re.sub(r"\W+", "_", kind or survey.name).strip("_").lower()[:100] or "action"
        key, picks = ("when", {survey.event: kind}) if kind else ("source", survey.name)
        test = _line(key, picks, f"seen {actions.count:,} times")
        if (value := actions.value) is not None:
            path, amounts = value
            cap = _rounded_up(float(np.quantile(amounts[amounts > 0], 0.99)))
            lines = (
                _line("value", path, "summed for each user"),
                _line("cap", cap, "the most that a user counts for"),
            )
            metrics.setdefault(f"{name}_{path.rpartition('.')[2]}", [test, *lines])
        metrics.setdefault(name, [test, _line("aggregate", "any")])
    return metrics


def _rounded_up(value: float) -> float:
    """To one digit."""
    step = 10 ** math.floor(math.log10(value))
    rounded: float = round(math.ceil(value / step) * step, 12)
    return rounded


def _line(key: str, value: Any, guess: str | None = None) -> str:
    return f"{key} = {_toml(value)}" + (f"  # GUESS: {guess}" if guess else "")


def _key(text: str) -> str:
    return text if re.fullmatch(r"[\w-]+", text, re.ASCII) else _quoted(text)


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{_key(key)} = {_toml(each)}' for key, each in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    # In a config's values, ${ would read the environment.
    return _quoted(value.replace("${", "$${")) if isinstance(value, str) else str(value)


def _quoted(text: str) -> str:
    escaped = json.dumps(text, ensure_ascii=False)
    return "".join(each if each.isprintable() else f"\\U{ord(each):08x}" for each in escaped)
