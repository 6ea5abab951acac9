"""A report as a table, in text and in HTML."""

import html
import math
import textwrap
from collections.abc import Mapping
from dataclasses import asdict

from rich.cells import cell_len

from .._base.text import printable
from .document import ArmRow, ContrastRow, Document
from .wording import headline, interval_notes, some, warning_groups

Rows = list[list[str]]


def as_text(report: Document, truth: Mapping[str, float] | None = None) -> str:
    """`truth` adds a column with the true values of a simulation."""
    arms, contrasts = _tables(report, truth)
    notes = [
        textwrap.fill(printable(note), 80, subsequent_indent="  ", break_on_hyphens=False)
        for note in _notes(report)
    ]
    title = "\n".join(map(printable, _title(report)))
    return "\n\n".join((title, aligned(arms), aligned(contrasts), "\n".join(notes)))


def as_html(report: Document) -> str:
    def tagged(tag: str, texts: list[str]) -> str:
        return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

    parts = [tagged("p", _title(report))]
    for header, *rows in _tables(report, None):
        body = "".join(f"<tr>{tagged('td', row)}</tr>" for row in rows)
        parts.append(f"<table><thead><tr>{tagged('th', header)}</tr></thead>{body}</table>")
    # The classes keep a notebook from reading dollar signs in labels as mathematics.
    content = "".join(parts) + tagged("p", _notes(report))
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


def _title(report: Document) -> list[str]:
    weights = f", {report.weights} weights" if report.weights else ""
    return [
        f"{report.experiment}: step {report.step:,} of {report.horizon:,} ({report.status})",
        f"{report.estimator}{weights}, {report.level * 100:g}% {report.interval} intervals",
    ]


def _tables(report: Document, truth: Mapping[str, float] | None) -> tuple[Rows, Rows]:
    digits = decimals(report)

    def number(value: float | None) -> str:
        if value is None:
            return "-"
        return f"{value:.{digits}f}" if digits <= 9 and abs(value) < 1e15 else f"{value:.6g}"

    def cells(row: ArmRow | ContrastRow) -> list[str]:
        ends = (row.lower, row.upper), (row.anytime_lower, row.anytime_upper)
        spans = ["-" if low is None else f"[{number(low)}, {number(high)}]" for low, high in ends]
        shown = [number(row.estimate), number(row.stderr), *spans]
        if truth is None:
            return shown
        base = truth[row.baseline] if isinstance(row, ContrastRow) else 0.0
        return [number(truth[row.arm] - base), *shown]

    shared = ["estimate", "stderr", f"{report.status} interval", "anytime interval"]
    if truth is not None:
        shared.insert(0, "true")
    arms = [["arm", "pulls", *shared]]
    arms += [[row.arm, f"{row.pulls:,}", *cells(row)] for row in report.arms]
    contrasts = [["contrast", *shared]]
    contrasts += [[f"{row.arm} - {row.baseline}", *cells(row)] for row in report.contrasts]
    if report.status == "final":
        p_values = ["-" if row.p_value is None else _p(row.p_value) for row in report.contrasts]
        for line, text in zip(contrasts, ["p-value", *p_values], strict=True):
            line.append(text)
    return arms, contrasts


def _p(p_value: float) -> str:
    return "<0.0001" if p_value < 1e-4 else f"{p_value:.4f}"


def _notes(report: Document) -> list[str]:
    _, finding, advice = headline(report)
    fixed, anytime = interval_notes(report)
    notes = [
        f"Verdict: {finding}. {advice}",
        f"{report.status.capitalize()} interval: {fixed}",
        f"Anytime interval: {anytime}",
    ]
    counts = [f"{count:,} {name}" for name, count in asdict(report.counts).items() if count]
    if counts:
        notes.append(f"Counts: {', '.join(counts)}")
    for code, arms, message, _ in warning_groups(report):
        where = f" ({'arm' if len(arms) == 1 else 'arms'} {some(arms, 6)})" if arms else ""
        notes.append(f"Warning {code}{where}: {message}")
    return notes
