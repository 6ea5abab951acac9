"""A report for people: the decision, then the comparisons, then the arms' values."""

import html
import math
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from typing import Any, Literal, NamedTuple

from rich.cells import cell_len

from .._base.text import printable
from .._intervals import Comparison
from .document import ArmRow, ContrastRow, Document
from .metric_views import as_own_report, metric_caption
from .wording import drift_note, headline, interval_notes, some, warning_groups

Rows = list[list[str]]

# With more arms than the first, a table shows the second, so that it fits a screen.
_ALL_UP_TO, _ROWS_SHOWN = 10, 8


class Table(NamedTuple):
    name: Literal["comparisons", "contrasts", "arms"]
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

    arms = ranked_arms(report)
    shown = arms if all_arms or len(arms) <= _ALL_UP_TO else arms[:_ROWS_SHOWN]
    parts = [
        f"{wrapped([each.caption])}\n{aligned(each.rows)}".lstrip("\n")
        for each in _wanted(report, shown, truth, contrasts)
    ]
    return "\n\n".join((wrapped(_opening(report)), *parts, wrapped(_notes(report, shown))))


def as_html(report: Document) -> str:
    def tagged(tag: str, texts: list[str]) -> str:
        return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

    parts, arms = [tagged("p", _opening(report))], ranked_arms(report)
    for _, (header, *rows), caption in _wanted(report, arms, None, False):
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


def decimals(report: Document) -> int:
    """Enough to show two digits of the smallest standard error."""
    errors = [row.stderr for row in report.arms if row.stderr and row.lower is not None]
    return max(1 - math.floor(math.log10(min(errors))), 0) if errors else 3


def ranked_arms(report: Document) -> list[str]:
    """A few arms keep their places. Of many, the leader and contenders go first, then by pulls."""
    if len(report.arms) <= _ALL_UP_TO:
        return [row.arm for row in report.arms]
    decision = report.decision
    leading = {row.arm for row in report.contrasts if row.verdict == "ahead"}
    leader = None if decision is None else decision.leader
    first = leading if decision is None else set(decision.contenders)
    rows = sorted(
        report.arms, key=lambda row: (row.arm != leader, row.arm not in first, -row.pulls)
    )
    return [row.arm for row in rows]


def for_people(report: Document) -> Document:
    """Where rewards are 0 or 1, values and ends that no rate can have are cut off."""
    if report.interval != "wilson":
        return report

    def cut(row: Any, low: float) -> Any:
        names = "estimate", "lower", "upper", "anytime_lower", "anytime_upper"
        known = {name: value for name in names if (value := getattr(row, name)) is not None}
        return replace(row, **{name: min(max(value, low), 1.0) for name, value in known.items()})

    return replace(
        report,
        arms=[cut(row, 0.0) for row in report.arms],
        contrasts=[cut(row, -1.0) for row in report.contrasts],
        comparisons=[cut(row, -1.0) for row in report.comparisons],
    )


def all_tables(
    report: Document, arms: list[str], truth: Mapping[str, float] | None = None
) -> list[Table]:
    """Each that the report has, with the rows of these arms."""
    report, digits, final = for_people(report), decimals(report), report.status == "final"

    def number(value: float | None) -> str:
        if value is None:
            return "-"
        return f"{value:.{digits}f}" if digits <= 9 and abs(value) < 1e15 else f"{value:.6g}"

    def span(low: float | None, high: float | None, show: Callable[[Any], str] = number) -> str:
        return "-" if low is None else f"[{show(low)}, {show(high)}]"

    def cells(row: ArmRow | ContrastRow | Comparison) -> dict[str, str]:
        shown: dict[str, str] = {}
        if isinstance(row, ArmRow):
            shown |= {"arm": row.arm, "pulls": f"{row.pulls:,}"}
        elif isinstance(row, Comparison):
            shown[f"against {row.baseline}"] = row.arm
            shown["lift"] = "-" if row.lift is None else _percent(row.lift)
            shown[f"{report.status} lift"] = span(row.lift_lower, row.lift_upper, _percent)
        else:
            shown["paper's contrast" if report.comparisons else "contrast"] = (
                f"{row.arm} - {row.baseline}"
            )
        if truth is not None:
            base = 0.0 if isinstance(row, ArmRow) else truth[row.baseline]
            shown["true"] = number(truth[row.arm] - base)
        shown["value" if isinstance(row, ArmRow) else "difference"] = number(row.estimate)
        shown[f"{report.status} interval"] = span(row.lower, row.upper)
        shown["anytime interval"] = span(row.anytime_lower, row.anytime_upper)
        if not isinstance(row, ArmRow):
            if final:
                shown["p-value"] = _p_value(row.p_value)
            if isinstance(row, Comparison) or not report.comparisons:
                shown["verdict"] = row.verdict
            if isinstance(row, Comparison) and row.guardrail is not None:
                shown["guardrail"] = row.guardrail
        return shown

    found = []
    for name in ("comparisons", "contrasts", "arms"):
        by_arm = {row.arm: row for row in getattr(report, name)}
        if rows := [cells(by_arm[arm]) for arm in arms if arm in by_arm]:
            found.append(Table(name, [list(rows[0]), *(list(row.values()) for row in rows)]))
    return found


def shows_contrasts(report: Document) -> bool:
    """People get one answer, unless they chose a method by name."""
    return not (report.comparisons and report.default_method)


def _wanted(
    report: Document, arms: list[str], truth: Mapping[str, float] | None, contrasts: bool
) -> list[Table]:
    contrasts = contrasts or shows_contrasts(report)
    tables = [
        each for each in all_tables(report, arms, truth) if contrasts or each.name != "contrasts"
    ]
    for metric in report.metrics:
        caption = f"{metric.name} ({metric_caption(metric)})"
        if metric.name == report.primary:
            tables[0] = tables[0]._replace(caption=caption)
        else:
            first = all_tables(as_own_report(report, metric), arms)[0]
            tables.append(first._replace(caption=caption))
    return tables


def _opening(report: Document) -> list[str]:
    title = f"{report.experiment}: step {report.step:,} of {report.horizon:,} ({report.status})"
    title += f", {report.level * 100:g}% intervals"
    if report.goal == "minimize":
        title += ", lower is better"
    if not report.default_method:
        weights = f" with {report.weights} weights" if report.weights else ""
        title += f", {report.estimator}{weights}, {report.interval}"
    _, finding, advice = headline(report)
    return [title, "", f"{finding}. {advice}"]


def _percent(share: float) -> str:
    return f"{share:+.1%}" if abs(share) < 1 else f"{share:+,.0%}"


def _p_value(p_value: float | None) -> str:
    return "-" if p_value is None else "<0.0001" if p_value < 1e-4 else f"{p_value:.4f}"


def _notes(report: Document, shown: list[str]) -> list[str]:
    notes = []
    if hidden := len(report.arms) - len(shown):
        contenders = set(report.decision.contenders if report.decision else ()) - set(shown)
        among = f", {len(contenders)} of them contenders" if contenders else ""
        notes.append(f"Not shown: {hidden} more arms{among}. Use --all-arms, or to_frame().")
    fixed, anytime = interval_notes(report)
    notes += filter(None, [drift_note(report)])
    notes += [f"{report.status.capitalize()} interval: {fixed}", f"Anytime interval: {anytime}"]
    counts = [f"{count:,} {name}" for name, count in asdict(report.counts).items() if count]
    if (units := report.units) is not None:
        counts += [
            f"{units.returning:,} later exposures ({units.crossover:,} to another arm)",
            f"{units.actions:,} actions counted",
            f"{units.ignored:,} ignored",
        ]
    if counts:
        notes.append(f"Counts: {', '.join(counts)}")
    for code, arms, message, _ in warning_groups(report):
        where = f" ({'arm' if len(arms) == 1 else 'arms'} {some(arms, 6)})" if arms else ""
        notes.append(f"Warning {code}{where}: {message}")
    return notes
