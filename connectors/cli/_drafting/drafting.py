"""From an export's files to a config, step by step."""

import shlex
from collections.abc import Sequence
from typing import NamedTuple

from streaming_ci._base.errors import InvalidDesign
from streaming_ci._base.text import listing, quote

from ..._batches import Progress, Say, Source
from . import names
from .action_metrics import action_metrics
from .arm_fields import arm_fields_of, flag_fields_of, surest_fields
from .choosing import choose
from .column_metrics import column_metrics, is_cost_or_duration
from .count_tables import refuse_counts
from .document import Document
from .experiment_table import write_experiment
from .experiments import Found, experiments_in
from .export import Export
from .kinds import Kind, chosen_kinds, kinds_in
from .layouts import layouts_of
from .outline import Outline
from .scope import Scope
from .source_table import write_source
from .survey import Survey

_OPENING = (
    "A first config. Check each line that is marked GUESS, and each remark.",
    "A file belongs to the source that its name starts with, and a Kafka topic to that of its own "
    "name.",
)


class Draft(NamedTuple):
    text: str
    remarks: list[str]  # which the text has too, as comments
    files: list[Source]  # those that it is for
    flags: list[str]  # that `analyze` needs beside it


def draft_config(files: Sequence[Source], name: str | None, say: Say, progress: Progress) -> Draft:
    """Draft a config for the export's experiments, or for the one of that `name`."""
    export = Export(files, say, progress)
    surveys = _surveys(export)
    experiments, left_out = choose(experiments_in(surveys), name)
    if not experiments:
        raise _no_experiments(surveys, left_out)
    document = Document()
    for line in _OPENING:
        document.comment(line)
    for sentence in left_out:
        document.left_out(sentence)

    scope = _scope(document, experiments, surveys)
    has_ramp = False
    for found in experiments:
        metrics = column_metrics(found) if scope.is_table else action_metrics(scope)
        has_ramp |= write_experiment(document, found, scope, metrics)
    for survey in scope.surveys:
        write_source(document, survey, scope)

    unused_files = [
        file for each in surveys if each not in scope.surveys for file in export.files[each.name]
    ]
    used = [file for file in files if file not in unused_files]
    return Draft(document.text, document.remarks, used, _flags(scope, has_ramp))


def _surveys(export: Export) -> list[Survey]:
    """Read each source that has rows. Only those that most surely have exposures keep an arm."""
    outlines = {name: Outline(batch for _, batch in export.batches(name)) for name in export.files}
    layouts = layouts_of({name: each for name, each in outlines.items() if each.columns})
    candidates = {name: arm_fields_of(name, outlines[name], layouts[name]) for name in layouts}
    surveys = []
    for name, fields in surest_fields(candidates).items():
        survey = Survey(
            name, outlines[name], layouts[name], fields + flag_fields_of(outlines[name])
        )
        survey.read(export.batches(name))
        surveys.append(survey)
    return surveys


def _scope(document: Document, experiments: list[Found], surveys: list[Survey]) -> Scope:
    """Join exposures with actions where that can be done, and else take the rows' own results."""
    seen_in = [sighting.survey for found in experiments for sighting in found.sightings]
    exposing = [survey for survey in surveys if survey in seen_in]
    joinable = [survey for survey in surveys if survey.layout.is_of_events]
    kinds = kinds_in(joinable, exposing) if all(each in joinable for each in exposing) else []
    if kinds:
        return _scope_of_streams(document, experiments, surveys, kinds)
    for found in experiments:
        metrics = column_metrics(found)
        if not metrics.drafts:
            raise _no_results(found, surveys, metrics.left_out)
        refuse_counts(found)
        if is_cost_or_duration(metrics.drafts[0].name):
            raise _no_goal(found, [metric.name for metric in metrics.drafts])
    if unused := [survey.name for survey in surveys if survey not in exposing]:
        document.left_out(
            f"the files of {listing(unused)}, since the results are taken from the rows that have "
            "the arms. To join actions with exposures, both need a user and a time."
        )
    return Scope(experiments, exposing)


def _scope_of_streams(
    document: Document, experiments: list[Found], surveys: list[Survey], kinds: list[Kind]
) -> Scope:
    kinds, reasons = chosen_kinds(kinds)
    for sentence in reasons:
        document.left_out(sentence)
    if unused := [survey.name for survey in surveys if not survey.layout.is_of_events]:
        document.left_out(f"the files of {listing(unused)}, which lack a user or a time.")
    columns = (column for found in experiments for column in column_metrics(found).drafts)
    if goals := list(dict.fromkeys(each.name for each in columns if each.name in names.GOAL)):
        document.left_out(
            f"the columns {listing(goals)} beside the arms, since the results are taken from the "
            "actions. To use them instead, give init their file alone."
        )
    # A source with times and no users does no harm, so its files may stay in their folder.
    return Scope(experiments, [each for each in surveys if each.layout.get("timestamp")], kinds)


def _flags(scope: Scope, has_ramp: bool) -> list[str]:
    """A table with a ramp must be taken in the order of its times. A stream is sorted anyway."""
    survey, *others = scope.surveys
    if scope.is_table and has_ramp and not others and not survey.is_in_time_order:
        return ["--order-by", survey.layout.get("timestamp")]
    return []


def _no_experiments(surveys: list[Survey], left_out: list[str]) -> InvalidDesign:
    if not surveys:
        return InvalidDesign("the files have no rows that can be read")
    if left_out:
        return InvalidDesign(f"found no experiment to analyse, only {' '.join(left_out)}"[:-1])
    return InvalidDesign(
        f"found no field that looks like an arm's among {_fields(surveys)}. Write the config "
        "yourself, or for one table run analyze with --split, --arm-column and --reward-column"
    )


def _no_results(found: Found, surveys: list[Survey], left_out: list[str]) -> InvalidDesign:
    survey = found.sightings[0].survey
    cause = "no actions with a user and a time"
    if not survey.layout.is_of_events:
        cause = f"no {'time' if survey.layout.ids else 'user'} in them to join actions by"
    reasons = "".join(f"It left out {sentence} " for sentence in left_out)
    return InvalidDesign(
        f"found the exposures of {quote(found.name)}, but no column of results beside them, and "
        f"{cause}. {reasons}The fields are {_fields(surveys)}"
    )


def _no_goal(found: Found, columns: list[str]) -> InvalidDesign:
    flags = ["--arm-column", found.sightings[0].field.path, "--reward-column", columns[0]]
    return InvalidDesign(
        f"the only results of {quote(found.name)} look like costs or durations: "
        f"{listing(columns)}. If one is to pick the winner, run analyze with {shlex.join(flags)}, "
        "the flag's weights as --split, and --goal minimize if less is better"
    )


def _fields(surveys: list[Survey]) -> str:
    return listing(dict.fromkeys(path for each in surveys for path in each.outline.paths), 40)
