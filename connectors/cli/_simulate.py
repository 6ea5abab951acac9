"""`streaming-ci simulate`, and the options that describe a simulated bandit."""

import contextlib
import json
import string
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from streaming_ci._base.errors import InvalidDesign

from ._terminal import given, note, numbers, open_file, progress_bar

if TYPE_CHECKING:
    from streaming_ci.simulation import Bandit

SETTING_HELP = "no_signal, low_signal, high_signal, two_stage, clicks, revenue or contextual."
Means = Annotated[str | None, Option(help="The arms' true means, such as 0.1,0.12,0.15.")]
Rewards = Annotated[str | None, Option(help="uniform, normal, bernoulli, lognormal or revenue.")]
Drift = Annotated[float, Option(help="An amount added to every mean, as --trend says.")]
Trend = Annotated[str, Option(help="step (at half the horizon), rise, fade or cycle.")]
Batch = Annotated[
    int | None,
    Option(help="Steps that share one vector of probabilities. [default: 1, in a race 200]"),
]
Race = Annotated[bool, Option("--race", help="Run the race in the place of the setting's bandit.")]
FloorDecay = Annotated[
    float | None, Option(help="The exponent of the floor. [default: the setting's]")
]
Seed = Annotated[int, Option(min=0)]


def simulate(
    output: Annotated[
        Path | None, Option("--output", "-o", help="The file. [default: standard output]")
    ] = None,
    format: Annotated[
        str | None, Option(help="csv or jsonl. [default: by the file's name]")
    ] = None,
    topic: Annotated[
        str | None, Option(help="Write to this topic, creating it if need be.")
    ] = None,
    bootstrap_servers: Annotated[str, Option(help="Kafka, for --topic.")] = "localhost:9092",
    experiment: Annotated[str | None, Option(help="The name put in each event.")] = None,
    horizon: Annotated[int, Option(help="The number of events.")] = 10_000,
    setting: Annotated[str, Option(help=SETTING_HELP)] = "low_signal",
    means: Means = None,
    rewards: Rewards = None,
    race: Race = False,
    batch: Batch = None,
    floor_decay: FloorDecay = None,
    drift: Drift = 0.0,
    trend: Trend = "step",
    seed: Seed = 0,
) -> None:
    """Write a log of the paper's floored Thompson sampling or the race, to a file or a topic."""
    from streaming_ci._base.limits import check_horizon, choice

    changes = {"batch": batch, "floor_decay": floor_decay, "drift": drift, "trend": trend}
    bandit = make_bandit(setting, means, rewards, race, **changes)
    check_horizon(horizon)
    if topic is not None and (output or format):
        raise InvalidDesign("--topic takes neither --output nor --format")
    if output is not None and output.suffix in (".parquet", ".gz", ".tsv", ".xlsx"):
        raise InvalidDesign(f"simulate writes plain CSV or JSON Lines, not {output.suffix}")
    if format is None:
        format = "jsonl" if output and output.suffix in (".jsonl", ".ndjson", ".json") else "csv"
    choice("format", format, ("csv", "jsonl"))

    with progress_bar("simulating", horizon) as progress:

        def events() -> Iterator[dict[str, Any]]:
            for step, event in enumerate(observations(bandit, horizon, seed)):
                yield given(experiment=experiment) | event
                if step % 1000 == 0:
                    progress(step)

        if topic is None:
            _write_file(events(), output, format)
        else:
            from ..kafka._loading import load_topic

            values = (json.dumps(event).encode() for event in events())
            load_topic(bootstrap_servers, topic, (experiment or "experiment").encode(), values)
    truth = zip(arm_names(bandit), bandit.values, strict=True)
    note(f"Wrote {horizon:,} events. True means: {', '.join(f'{a} {m:g}' for a, m in truth)}.")


def make_bandit(
    setting: str, means: str | None, rewards: str | None, race: bool, **changes: Any
) -> "Bandit":
    from streaming_ci.simulation import Bandit

    values = None if means is None else numbers("--means", means)
    policy = "race" if race else None
    return Bandit.named(setting, **given(means=values, rewards=rewards, policy=policy, **changes))


def arm_names(bandit: "Bandit") -> list[str]:
    size = len(bandit.values)
    return list(string.ascii_lowercase[:size]) if size <= 26 else [str(i + 1) for i in range(size)]


def observations(bandit: "Bandit", horizon: int, seed: int) -> Iterator[dict[str, Any]]:
    arms = arm_names(bandit)
    best = [arms[row.index(max(row))] for row in bandit.means] if bandit.is_contextual else []
    for log, segments in bandit.simulate_segments(horizon, seed=seed):
        columns = (column[0].tolist() for column in (*log, segments))
        for arm, reward, vector, segment in zip(*columns, strict=True):
            propensities = dict(zip(arms, vector, strict=True))
            event = {"arm": arms[arm], "reward": reward, "propensities": propensities}
            yield event | ({"segment": segment + 1, "policy_ideal": best[segment]} if best else {})


def _write_file(events: Iterator[dict[str, Any]], output: Path | None, format: str) -> None:
    import csv

    with contextlib.ExitStack() as stack:
        file = sys.stdout if output is None else stack.enter_context(open_file(output, "w"))
        if format == "jsonl":
            file.writelines(f"{json.dumps(event)}\n" for event in events)
            return
        writer = csv.writer(file, lineterminator="\n")
        for step, event in enumerate(events):
            row = {f"p_{arm}": value for arm, value in event.pop("propensities").items()}
            if step == 0:
                writer.writerow([*event, *row])
            writer.writerow([*event.values(), *row.values()])
