"""`streaming-ci analyze`."""

import contextlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from streaming_ci._base.errors import InvalidDesign
from streaming_ci._base.text import quote

from ._terminal import given, note, numbers, progress_bar, words

Text = str | None
Number = float | None


def _column(part: str, default: str) -> Any:
    return Option(
        help=f"The column or dotted path with {part}. [default: {default}]", metavar="NAME"
    )


def analyze(
    context: typer.Context,
    logs: Annotated[
        list[str],
        typer.Argument(
            metavar="LOG...", help="Files, folders, globs, - for a pipe, or SOURCE=PATH."
        ),
    ],
    config: Annotated[
        Path | None, Option(help="Take the settings from a config, as run does.")
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print each report as a line of JSON.")] = False,
    every: Annotated[int | None, Option(min=1, help="Also report every N steps.")] = None,
    html: Annotated[Path | None, Option(help="Also write the dashboard to this file.")] = None,
    contrasts: Annotated[
        bool, Option("--contrasts", help="Also show the paper's contrasts.")
    ] = False,
    all_arms: Annotated[bool, Option("--all-arms", help="Show every one of many arms.")] = False,
    horizon: Annotated[int | None, Option(help="The length fixed in advance.")] = None,
    arms: Annotated[Text, Option(help="Such as a,b,c. [default: from the log]")] = None,
    name: Annotated[
        Text, Option(help="The experiment's name; with --config, the one to analyse.")
    ] = None,
    baseline: Annotated[Text, Option(help="The arm to compare with. [default: the first]")] = None,
    goal: Annotated[Text, Option(help="maximize or minimize. [default: maximize]")] = None,
    tolerance: Annotated[
        Number, Option(help="A loss for each event that a winner may risk. [default: 0]")
    ] = None,
    min_duration: Annotated[
        Text, Option(help="Name no winner before the events span this time, such as 7d.")
    ] = None,
    contextual: Annotated[
        bool | None,
        Option(
            "--contextual/--no-contextual", help="Whether the probabilities depend on the unit."
        ),
    ] = None,
    policies: Annotated[
        Text,
        Option(help="Policies to evaluate, such as a,b. [default: with --contextual, all]"),
    ] = None,
    segments: Annotated[
        bool | None,
        Option("--segments/--no-segments", help="Compare the arms within each segment too."),
    ] = None,
    covariates: Annotated[
        Text, Option(help="Columns known before the arm was drawn, which narrow the intervals.")
    ] = None,
    level: Annotated[Number, Option(help="The confidence level. [default: 0.95]")] = None,
    floor_decay: Annotated[
        Number, Option(help="The floor's exponent. [default: 0.7, or 0 with a split]")
    ] = None,
    reward_bounds: Annotated[
        Text, Option(metavar="LOW,HIGH", help="Known limits, for an exact anytime interval.")
    ] = None,
    estimator: Annotated[
        Text, Option(help="aipw, ipw, weighted_average, sample_mean or w_decorrelation.")
    ] = None,
    weights: Annotated[Text, Option(help="two_point, constant or uniform.")] = None,
    prior_mean: Annotated[Number, Option(help="0 gives the published method.")] = None,
    interval: Annotated[Text, Option(help="auto, normal, student or wilson.")] = None,
    ridge: Annotated[Number, Option(help="The tuning value of w_decorrelation.")] = None,
    reward_window: Annotated[
        Text, Option(help="Join rewards to assignments by id within this time, such as 10m.")
    ] = None,
    unit: Annotated[
        Text, Option(metavar="NAME", help="Count each value of this column once, such as a user.")
    ] = None,
    default_reward: Annotated[Number, Option(help="The value of a missing reward.")] = None,
    skip_invalid: Annotated[
        bool, Option("--skip-invalid", help="Count bad rows instead of stopping.")
    ] = False,
    where: Annotated[
        list[str] | None, Option(metavar="COLUMN=VALUE", help="Keep these rows. May be repeated.")
    ] = None,
    order_by: Annotated[Text, Option(help="Sort by this time or step column.")] = None,
    keep_order: Annotated[
        bool, Option("--keep-order", help="Trust the rows' order over their timestamps.")
    ] = False,
    id_memory: Annotated[
        int | None,
        Option(min=0, help="How many ids to check repeats against. [default: 100000]"),
    ] = None,
    time_format: Annotated[
        Text, Option(help="For times that are not ISO: such as %d/%m/%Y, or excel, unix or date.")
    ] = None,
    time_zone: Annotated[
        Text, Option(help="Of times that have none, such as Europe/Paris. [default: UTC]")
    ] = None,
    as_of: Annotated[
        Text, Option(metavar="TIME", help="When the export was taken. Later windows stay pending.")
    ] = None,
    decimal_mark: Annotated[Text, Option(help="A point or a comma. [default: detected]")] = None,
    encoding: Annotated[Text, Option(help="The text encoding. [default: detected]")] = None,
    arm_column: Annotated[Text, _column("the arm", "arm")] = None,
    reward_column: Annotated[Text, _column("the reward", "reward")] = None,
    propensity_column: Annotated[
        Text, _column("the chosen arm's probability", "propensity")
    ] = None,
    propensities_column: Annotated[Text, _column("every arm's probability", "propensities")] = None,
    propensity_prefix: Annotated[
        Text, Option(help="What precedes the arm in each arm's column. [default: p_]")
    ] = None,
    split: Annotated[
        Text, Option(help="For rows with no propensities: even, or such as control=90,test=10.")
    ] = None,
    count_column: Annotated[
        Text, Option(metavar="NAME", help="Each row is this many events, and its reward their 1s.")
    ] = None,
    cumulative: Annotated[
        bool | None,
        Option("--cumulative/--no-cumulative", help="Whether the counts are running totals."),
    ] = None,
    period_weights: Annotated[
        Text, Option(metavar="TABLE", help="Take the propensities from each period's weights.")
    ] = None,
    no_propensities: Annotated[
        bool, Option("--no-propensities", help="Give only the intervals that need none.")
    ] = False,
    timestamp_column: Annotated[Text, _column("the time", "timestamp")] = None,
    id_column: Annotated[Text, _column("the event's id", "id")] = None,
    segment_column: Annotated[Text, _column("the segment", "segment")] = None,
    experiment_column: Annotated[Text, _column("the experiment", "experiment")] = None,
) -> None:
    """Analyse logs: CSV, JSON, Parquet, Avro, Arrow, xlsx or Vowpal Wabbit's, packed or not."""
    from .. import _analysis
    from .._files import log_files, table_file
    from ._analyze_output import Output

    keywords = _keywords(context.params | {"config": config})
    if period_weights is not None:
        keywords["period_weights"] = table_file("--period-weights", period_weights)
    settings = _analysis.merge_settings(keywords, note)
    sources = log_files(logs, settings.config_names, encoding)
    if "-" in logs and not settings.requests[0].has_horizon:
        raise InvalidDesign("standard input needs --horizon, the length fixed in advance")

    names_a_method = not keywords.keys().isdisjoint(("estimator", "weights", "interval"))
    output = Output(
        as_json=as_json,
        contrasts=contrasts or names_a_method,
        all_arms=all_arms,
        every=every,
        html=html,
    )
    output.check(sources, settings)
    size = sum(source.size or 0 for source in sources)
    with progress_bar(sources[0].name, size or None) as progress:
        experiments = _analysis.analyze(
            sources, settings, for_history=html is not None, note=note, progress=progress
        )
        with contextlib.closing(experiments):
            output.show(experiments)


def _keywords(flags: dict[str, Any]) -> dict[str, Any]:
    """The flags that are keywords of the analysis, each with the value that its text stands for."""
    keywords = given(**{name: flags[name] for name in flags if name not in _OF_THE_COMMAND})
    for name, parse in _PARSERS.items():
        if name in keywords:
            keywords[name] = parse(keywords[name])
    return keywords


def _names(text: str) -> list[str] | None:
    return words(text) if text else []


def _split(text: str) -> str | dict[str, float]:
    if text == "even":
        return text
    pairs = [each.rpartition("=") for each in text.split(",")]
    with contextlib.suppress(ValueError):
        weights = {arm.strip(): float(weight.strip().removesuffix("%")) for arm, _, weight in pairs}
        if "" not in weights and len(weights) == len(pairs):
            return weights
    raise InvalidDesign(
        f"--split takes even, or each arm's weight as in control=90,test=10, not {quote(text)}"
    )


def _conditions(texts: list[str]) -> list[tuple[str, str]]:
    conditions = []
    for text in texts:
        column, equals, value = text.partition("=")
        if not (column and equals):
            raise InvalidDesign(f"--where takes column=value, not {quote(text)}")
        conditions.append((column.strip(), value))
    return conditions


# These say which files to read and how to show the reports. Every other flag is a keyword.
_OF_THE_COMMAND = "logs", "encoding", "as_json", "html", "contrasts", "all_arms"
_PARSERS: dict[str, Callable[[Any], Any]] = {
    "arms": words,
    "policies": _names,
    "covariates": _names,
    "reward_bounds": partial(numbers, "--reward-bounds"),
    "split": _split,
    "where": _conditions,
}
