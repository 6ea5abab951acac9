"""`streaming-ci analyze`."""

import json
import os
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from streaming_ci._base.errors import InvalidDesign

from ._terminal import given, note, numbers, progress_bar, words

Text = str | None
Number = float | None


def _column(part: str, default: str) -> Any:
    return Option(
        help=f"The column or dotted path with {part}. [default: {default}]", metavar="NAME"
    )


def analyze(
    logs: Annotated[
        list[str],
        typer.Argument(
            metavar="LOG...", help="Files, folders, globs, - for a pipe, or SOURCE=PATH."
        ),
    ],
    config_path: Annotated[
        Path | None, Option("--config", help="Take the settings from a config, as run does.")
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
    from streaming_ci._base.limits import choice
    from streaming_ci._base.times import NEVER
    from streaming_ci._design import FLOOR_DECAY, Split
    from streaming_ci._report import Report, as_text

    from .._analysis import Log, ReadOptions, Request, read_periods
    from .._batches import NO_COLUMN, Spelling
    from .._config import load_config
    from .._files import find_parts
    from .._reading import SURELY
    from ._analysis import condition, configured, export_time, print_reports, split_of

    settings = given(
        arms=words(arms),
        horizon=horizon,
        name=name,
        baseline=baseline,
        level=level,
        floor_decay=floor_decay,
        reward_bounds=None if reward_bounds is None else numbers("--reward-bounds", reward_bounds),
        estimator=estimator,
        weights=weights,
        prior_mean=prior_mean,
        interval=interval,
        ridge=ridge,
        goal=goal,
        tolerance=tolerance,
        contextual=contextual,
        policies=[] if policies == "" else words(policies),
        covariates=[] if covariates == "" else words(covariates),
        segments=True if segment_column and segments is None else segments,
    )
    fields = given(
        arm=arm_column,
        reward=reward_column,
        propensity=propensity_column,
        propensities=propensities_column,
        propensity_prefix=propensity_prefix,
        timestamp=timestamp_column,
        id=id_column,
        experiment=experiment_column,
        segment=segment_column,
        time_format=time_format,
        time_zone=time_zone,
    )
    joining = given(
        reward_window=reward_window, default_reward=default_reward, id_memory=id_memory, unit=unit
    )
    config = None if config_path is None else load_config(config_path, "analyze")
    files = find_parts(logs, () if config is None else config.source_names)

    def spelling(source: str | None) -> Spelling:
        own = (Spelling() if config is None else config.spelling(source)).with_fields(**fields)
        mark = decimal_mark and choice("--decimal-mark", decimal_mark, (".", ",")) + SURELY
        only_chosen = propensity_column is not None or no_propensities
        return replace(own, decimal_mark=mark or ".", only_chosen=only_chosen)

    if sum(map(bool, (split is not None, period_weights is not None, no_propensities))) > 1:
        raise InvalidDesign("--split, --period-weights and --no-propensities exclude each other")
    if split is not None:
        settings["split"] = split_of(split)
    if period_weights is not None:
        settings["split"] = read_periods(
            period_weights, spelling(None).fields, words(arms) or (), note
        )
        fields |= {"propensities": "", "propensity": "", "propensity_prefix": NO_COLUMN}
        if config is None:  # the weights are a bandit's, so they keep its floor
            settings.setdefault("floor_decay", FLOOR_DECAY)
    if config is None and isinstance(settings.get("split"), Split):
        settings.setdefault("arms", settings["split"].arms)

    flags = Request(settings, joining)
    requests = [flags] if config is None else configured(config, files, flags)
    options = ReadOptions(
        requests=requests,
        config=config,
        where=[condition(text) for text in where or ()],
        order_by=order_by,
        keep_order=keep_order,
        skip_invalid=skip_invalid,
        encoding=encoding,
        as_of=NEVER if as_of is None else export_time(as_of, spelling(None).fields),
        every=every,
        count_column=count_column,
        no_propensities=no_propensities,
    )
    if "-" in logs and "horizon" not in requests[0].settings:
        raise InvalidDesign("standard input needs --horizon, the length fixed in advance")
    if order_by and keep_order:
        raise InvalidDesign("--order-by and --keep-order contradict each other; use one")
    if no_propensities and config:
        raise InvalidDesign("--no-propensities does not go with --config")
    per_event = contextual, no_propensities, covariates, policies, settings.get("segments")
    if count_column and (config or joining or any(per_event)):
        raise InvalidDesign(
            "a table of counts has no units, ids or context, so --count-column goes with no "
            "--config, window, default reward, covariates, policies or segments, nor with "
            "--contextual or --no-propensities"
        )
    if html is not None and len(requests) > 1:
        raise InvalidDesign("--html shows one experiment; pick it with --name")
    if (
        html is not None
        and html.exists()
        and any(os.path.exists(each.name) and html.samefile(each.name) for each in files)
    ):
        raise InvalidDesign("--html names the log itself; choose another file")
    named = contrasts or not settings.keys().isdisjoint(("estimator", "weights", "interval"))

    def show(report: Report) -> str:
        if as_json:
            return json.dumps(report.to_dict())
        return as_text(report, contrasts=named, all_arms=all_arms) + "\n"

    with (
        progress_bar(files[0].name, sum(each.size or 0 for each in files) or None) as progress,
        Log([(each, spelling(each.source)) for each in files], options, note, progress) as log,
    ):
        print_reports(log, options, show, html, "" if as_json else "\n")
