"""Vowpal Wabbit's DSJSON: one contextual-bandit decision on each line."""

from collections.abc import Iterator

from streaming_ci._base.paths import Record
from streaming_ci._base.text import label

from ..._records import Fields, Sparse
from ..source import Source
from .batches import Batch, Broken, Records
from .json_formats import read_json_lines


def read_dsjson(source: Source, text: Iterator[str], fields: Fields) -> Iterator[Batch]:
    source.usually_contextual = True
    skipped = 0
    for batch in read_json_lines(source, text, fields):
        # VW marks a decision whose action was never shown, and does not learn from it either.
        shown = batch.select([row.get("_skipLearn") is not True for row in batch.records()])
        skipped += len(batch.lines) - len(shown.lines)
        yield Records(shown.lines, [_event(row, fields) for row in shown.records()])
    if skipped:
        source.note(f"Left out {skipped:,} decisions marked _skipLearn.")


def _event(row: Record, fields: Fields) -> Record:
    if isinstance(row, Broken):
        return row
    if "_outcomes" in row:
        return Broken("slates and conditional contextual bandits (_outcomes) are not supported")
    actions, probabilities, cost = row.get("a"), row.get("p"), row.get("_label_cost")
    actions = actions if isinstance(actions, list) else []
    arm = row.get("_label_Action", actions[0] if actions else None)
    if arm is None:
        return Broken("the line has neither _label_Action nor a, so it is not a decision")
    event = {
        fields.arm: arm,
        fields.reward: 0.0 - cost if isinstance(cost, float | int) and abs(cost) < 1e300 else None,
        fields.id: row.get("EventId"),
        fields.timestamp: row.get("Timestamp"),
    }
    if cost is not None and event[fields.reward] is None:
        return Broken("_label_cost must be a finite number")
    if isinstance(probabilities, list) and len(probabilities) > 1:
        # Both lists are in the order of the ranking, which changes from line to line.
        vector = Sparse(zip(map(label, actions), probabilities, strict=False))
        if not len(vector) == len(actions) == len(probabilities):
            return Broken("a and p must have the same length, and no action twice")
        return row | event | {fields.propensities: vector}
    chosen = (
        probabilities[0] if isinstance(probabilities, list) and probabilities else probabilities
    )
    return row | event | {fields.propensity: row.get("_label_probability", chosen)}
