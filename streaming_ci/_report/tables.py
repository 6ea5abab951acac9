"""A report for people: the decision, then the comparisons, then the arms' values."""

import html
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any, NamedTuple

from rich.cells import cell_len

from .._base.text import printable
from .blocked import as_shown, blocking, withholds_comparisons
from .cells import RowText, by_names, for_people, share_text
from .document import Document
from .metric_views import as_own_report, metric_caption
from .wording import (
    blocked_note,
    drift_note,
    headline,
    interval_notes,
    policy_findings,
    savings_note,
    some,
    span_note,
    undecided_note,
    warning_groups,
)

Rows = list[list[str]]

# With more arms than the first, a table shows the second, so that it fits a screen.
_ALL_UP_TO, _ROWS_SHOWN = 10, 8
_SEGMENT_ROWS = 16
# The counts whose names do not speak for themselves, and those of units that are shown unless 0.
_COUNT_LABELS = {"outside": "outside the experiment"}
_RARE_UNIT_COUNTS = {
    "unnamed_exposures": "exposures with no id",
    "refused_links": "units refused a link to a placeholder or shared id",
    "merged": "units merged into an earlier one",
}


class Table(NamedTuple):
    name: str
    rows: Rows  # the header first
    caption: str = ""


def as_text(
    report: Document,
    truth: Mapping[str, float] | None = None,
    *,
    contrasts: bool = False,
    all_arms: bool = False,
) -> str:
    """`truth` adds a column with the true values of a simulation."""

    def wrapped(lines: list[str]) -> str:
        options: dict[str, Any] = {"subsequent_indent": "  ", "break_on_hyphens": False}
        return "\n".join(textwrap.fill(printable(line), 96, **options) for line in lines)

    report = as_shown(by_names(report))
    arms = ranked_arms(report)
    shown = arms if all_arms or len(arms) <= _ALL_UP_TO else arms[:_ROWS_SHOWN]
    parts = [
        f"{wrapped([each.caption])}\n{aligned(each.rows)}".lstrip("\n")
        for each in _wanted(report, shown, truth, contrasts, all_arms)
    ]
    return "\n\n".join((wrapped(_opening(report)), *parts, wrapped(_notes(report, shown))))


def as_html(report: Document) -> str:
    def tagged(tag: str, texts: list[str]) -> str:
        return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

    report = as_shown(by_names(report))
    parts, arms = [tagged("p", _opening(report))], ranked_arms(report)
    for _, (header, *rows), caption in _wanted(report, arms, None, False, True):
        parts += [tagged("p", [caption])] if caption else []
        body = "".join(f"<tr>{tagged('td', row)}</tr>" for row in rows)
        parts.append(f"<table><thead><tr>{tagged('th', header)}</tr></thead>{body}</table>")
    # The classes keep a notebook from reading dollar signs in labels as mathematics.
    content = "".join(parts) + tagged("p", _notes(report, arms))
    return f'<div class="tex2jax_ignore mathjax_ignore">{content}</div>'


def aligned(rows: Rows, left: int = 1) -> str:
    """Columns of text, the first `left` flush left and the others flush right."""
    rows = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]

    def padded(column: int, cell: str) -> str:
        padding = " " * (widths[column] - cell_len(cell))
        return cell + padding if column < left else padding + cell

    return "\n".join("  ".join(padded(*each) for each in enumerate(row)).rstrip() for row in rows)


def ranked_arms(report: Document) -> list[str]:
    """A few arms keep their places. Of many, the leader and contenders go first, then by pulls.

    A blocked report ranks none.
    """
    if len(report.arms) <= _ALL_UP_TO or blocking(report):
        return [row.arm for row in report.arms]
    decision = report.decision
    leading = {row.arm for row in report.contrasts if row.verdict == "ahead"}
    leader = None if decision is None else decision.leader
    first = leading if decision is None else set(decision.contenders)
    rows = sorted(
        report.arms, key=lambda row: (row.arm != leader, row.arm not in first, -row.pulls)
    )
    return [row.arm for row in rows]


def all_tables(
    report: Document, arms: list[str], truth: Mapping[str, float] | None = None
) -> list[Table]:
    """Each that the report has for its arms, with the rows of these."""
    report, text, found = for_people(report), RowText(report, truth), []
    kinds: dict[str, Callable[[Any], dict[str, str]]] = {
        "comparisons": text.comparison,
        "contrasts": text.contrast,
        "arms": text.arm,
    }
    for name, cells in kinds.items():
        by_arm = {row.arm: row for row in getattr(report, name)}
        found += _table(name, [cells(by_arm[arm]) for arm in arms if arm in by_arm])
    return found


def policy_tables(report: Document, arms: list[str]) -> list[Table]:
    text = RowText(report)
    against = [
        text.comparison(row, {"policy against": f"{policy.name} - {row.baseline}"})
        for policy in report.policies
        for row in (
            policy.versus_logged,
            *(each for each in policy.versus_arms if each.baseline in arms),
        )
    ]
    values = _table("policies", list(map(text.policy, report.policies)), policy_findings(report))
    return values + _table("versus", against)


def _segment_table(report: Document, arms: list[str], everything: bool) -> list[Table]:
    text = RowText(report)
    rows = [
        text.comparison(
            row,
            {
                f"against {row.baseline}": f"{row.arm} in {each.segment}",
                "events": f"{each.events:,}",
            },
        )
        for each in report.segments
        for row in each.comparisons
        if row.arm in arms
    ]
    is_cut = len(rows) > _SEGMENT_ROWS and not everything
    if blocking(report):
        caption = "Within each segment."
        rest = " For the rest, use --all-arms or to_frame()."
    else:
        caption = f"Within each segment, with verdicts corrected for all {len(report.segments)}."
        rest = " Those with a verdict are first; for the rest, use --all-arms or to_frame()."
    if is_cut:
        caption += rest
        rows = sorted(rows, key=lambda row: row.get("verdict") == "undecided")[:_SEGMENT_ROWS]
    return _table("segments", rows, caption)


def _table(name: str, rows: list[dict[str, str]], caption: str = "") -> list[Table]:
    return (
        [Table(name, [list(rows[0]), *(list(row.values()) for row in rows)], caption)]
        if rows
        else []
    )


def shows_contrasts(report: Document) -> bool:
    """People get one answer, unless they chose a method by name."""
    usual = report.default_method or report.estimator == "weighted_average"  # the log chose that
    return not (report.comparisons and usual)


def _wanted(
    report: Document,
    arms: list[str],
    truth: Mapping[str, float] | None,
    contrasts: bool,
    everything: bool,
) -> list[Table]:
    is_withheld = withholds_comparisons(report)
    left_out = {"comparisons"} if is_withheld else set()
    if not contrasts and (is_withheld or not shows_contrasts(report)):
        left_out.add("contrasts")
    tables = [each for each in all_tables(report, arms, truth) if each.name not in left_out]
    for metric in report.metrics:
        caption = f"{metric.name} ({metric_caption(metric)})"
        if metric.name == report.primary:
            tables[0] = tables[0]._replace(caption=caption)
        else:
            own = all_tables(as_own_report(report, metric), arms)
            first = next(each for each in own if each.name not in left_out)
            tables.append(first._replace(caption=caption))
    if is_withheld:
        return tables
    return tables + policy_tables(report, arms) + _segment_table(report, arms, everything)


def _opening(report: Document) -> list[str]:
    title = f"{report.experiment}: step {report.step:,} of {report.horizon:,} ({report.status})"
    title += f", {report.level * 100:g}% intervals"
    if report.contextual:
        title += ", contextual"
    if report.goal == "minimize":
        title += ", lower is better"
    if not report.default_method:
        weights = f" with {report.weights} weights" if report.weights else ""
        title += f", {report.estimator}{weights}, {report.interval}"
    _, finding, advice = headline(report)
    lines = [title, "", f"{finding}. {advice}"]
    if note := blocked_note(report):
        lines += ["", note]
    return lines


def _shares(shares: Mapping[str, float], arms: list[str]) -> str:
    return ", ".join(f"{arm} {share_text(shares[arm])}" for arm in arms)


def _counts(report: Document) -> list[str]:
    counts = [
        f"{count:,} {_COUNT_LABELS.get(name, name)}"
        for name, count in asdict(report.counts).items()
        if count
    ]
    if (units := report.units) is None:
        return counts
    counts += [
        f"{units.returning:,} later exposures ({units.crossover:,} to another arm)",
        f"{units.actions:,} actions counted",
        f"{units.ignored:,} ignored",
    ]
    for name, label in _RARE_UNIT_COUNTS.items():
        if count := getattr(units, name):
            counts.append(f"{count:,} {label}")
    return counts


def _notes(report: Document, shown: list[str]) -> list[str]:
    notes = []
    if hidden := len(report.arms) - len(shown):
        contenders = set(report.decision.contenders if report.decision else ()) - set(shown)
        among = ""
        if contenders and not blocking(report):
            among = f", {len(contenders)} of them contenders"
        notes.append(f"Not shown: {hidden} more arms{among}. Use --all-arms, or to_frame().")
    if withholds_comparisons(report):
        notes.append("Not shown while it is blocked: the comparisons. Use --json, or to_frame().")
    fixed, anytime = interval_notes(report)
    if report.split is not None:
        notes.append(f"Fixed split: {_shares(report.split, shown)}")
    elif report.allocation is not None and report.status == "interim":
        notes.append(f"Next allocation of the race: {_shares(report.allocation, shown)}")
    notes += filter(
        None, [undecided_note(report), savings_note(report), span_note(report), drift_note(report)]
    )
    notes += [f"{report.status.capitalize()} interval: {fixed}", f"Anytime interval: {anytime}"]
    if counts := _counts(report):
        notes.append(f"Counts: {', '.join(counts)}")
    for code, arms, message, _ in warning_groups(report):
        where = f" ({'arm' if len(arms) == 1 else 'arms'} {some(arms, 6)})" if arms else ""
        notes.append(f"Warning {code}{where}: {message}")
    return notes
