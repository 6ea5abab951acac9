"""The dashboard's files, and the document that it draws."""

import functools
import importlib.util
from dataclasses import replace
from importlib import resources
from pathlib import Path
from typing import Any

import msgspec

from streaming_ci._intervals import Comparison
from streaming_ci._report import (
    MetricRows,
    PolicyRow,
    Report,
    SegmentRows,
    all_tables,
    as_own_report,
    as_shown,
    blocked_note,
    blocking,
    causes,
    decimals,
    drift_note,
    for_people,
    guardrails_of,
    headline,
    interval_notes,
    is_plain,
    metric_caption,
    policy_findings,
    policy_tables,
    ranked_arms,
    savings_note,
    share_text,
    shows_contrasts,
    span_note,
    undecided_note,
    warning_groups,
    withholds_comparisons,
)

from .._reports import History

ASSETS = {
    "dashboard.css": "text/css",
    "plotly.min.js": "text/javascript",
    "charts.js": "text/javascript",
    "grid.js": "text/javascript",
    "dashboard.js": "text/javascript",
}


@functools.cache
def asset(name: str) -> str:
    if name == "plotly.min.js":
        package = importlib.util.find_spec("plotly")
        assert package is not None and package.origin is not None
        return (Path(package.origin).parent / "package_data" / name).read_text("utf-8")
    return (resources.files(__package__) / name).read_text("utf-8")


def view(report: Report, history: list[msgspec.Raw] | None) -> dict[str, Any]:
    """The report with its wording, so that the page decides nothing for itself."""
    report = as_shown(report)
    arms = ranked_arms(report)
    tables = all_tables(report, arms) + policy_tables(report, arms)
    return {
        "report": for_people(report),
        "headline": headline(report)._asdict(),
        "blocked": blocked_note(report),
        "withholds": withholds_comparisons(report),
        "notes": interval_notes(report),
        "drift": drift_note(report),
        "undecided": undecided_note(report),
        "savings": savings_note(report),
        "race": _race(report, arms),
        "split": _split(report, arms),
        "span": span_note(report),
        "warnings": [group._asdict() for group in warning_groups(report)],
        "decimals": decimals(report),
        "order": arms,
        "tables": {table.name: table.rows for table in tables},
        "policies": [_policy(report, policy) for policy in report.policies],
        "policyFindings": policy_findings(report),
        "segments": [_segment(report, segment) for segment in report.segments],
        "metrics": [_metric(report, metric) for metric in report.metrics],
        "hasContrasts": bool(report.comparisons) and not (report.contextual or is_plain(report)),
        "showsContrasts": shows_contrasts(report),
        "history": history,
    }


def _race(report: Report, arms: list[str]) -> list[dict[str, Any]]:
    """Each arm's place in the race, and its share of the next allocation."""
    decision, shares = report.decision, report.allocation
    if decision is None or shares is None or report.split is not None:
        return []

    def place(arm: str) -> str:
        if arm == decision.leader:
            return "winner" if decision.winner is not None else "leader"
        if arm in decision.contenders:
            return "contender"
        return "breached" if guardrails_of(report.metrics, arm, "breached") else "behind"

    return [{"arm": arm, "place": place(arm), "share": share_text(shares[arm])} for arm in arms]


def _split(report: Report, arms: list[str]) -> list[list[str]]:
    """A table of each arm's share under the fixed split, and of the traffic that it has had."""
    if report.split is None or not report.step:
        return []
    had = {row.arm: row.pulls / report.step for row in report.arms}
    rows = [[arm, share_text(report.split[arm]), share_text(had[arm])] for arm in arms]
    return [["arm", "split now", "traffic so far"], *rows]


def _metric(report: Report, metric: MetricRows) -> dict[str, Any]:
    own, caption = for_people(as_own_report(report, metric)), metric_caption(metric)
    worse = 1 if metric.goal == "minimize" else -1
    limit = None if metric.guardrail is None or blocking(report) else worse * metric.guardrail
    return {
        "name": metric.name,
        "caption": f"primary; {caption}" if metric.name == report.primary else caption,
        "limit": limit,
        "decimals": decimals(own),
        "arms": own.arms,
        "comparisons": own.comparisons,
    }


def _policy(report: Report, policy: PolicyRow) -> dict[str, Any]:
    """Its columns are what it is compared with. The policy that ran has no arm's name."""
    rows = [replace(row, arm=row.baseline) for row in policy.versus_arms]
    rows.append(replace(policy.versus_logged, arm=""))
    return _line(report, policy.name, f"{policy.support:.1%} of the log supports it", rows)


def _segment(report: Report, segment: SegmentRows) -> dict[str, Any]:
    return _line(report, segment.segment, f"{segment.events:,} events", segment.comparisons)


def _line(report: Report, name: str, caption: str, rows: list[Comparison]) -> dict[str, Any]:
    return {"name": name, "caption": caption, "decimals": decimals(report), "comparisons": rows}


def listed(report: Report) -> dict[str, Any]:
    """An experiment's line in the list of them all."""
    progress = {"name": report.experiment, "step": report.step, "horizon": report.horizon}
    return progress | headline(report)._asdict() | {"causes": causes(report)}


def live_page() -> str:
    tags = (
        f'<script src="assets/{name}"></script>'
        if name.endswith(".js")
        else f'<link rel="stylesheet" href="assets/{name}">'
        for name in ASSETS
    )
    return asset("index.html").replace("<!-- assets -->", "\n".join(tags))


def standalone_page(report: Report, history: History) -> bytes:
    """One file that needs no server and no network."""
    # With no "<" in the data, no label can end the script element.
    data = (
        msgspec.json.encode(view(report, history.points(report))).decode().replace("<", "\\u003c")
    )
    tags = [f'<script id="saved" type="application/json">{data}</script>']
    for name in ASSETS:
        element = "script" if name.endswith(".js") else "style"
        tags.append(f"<{element}>{asset(name)}</{element}>")
    return asset("index.html").replace("<!-- assets -->", "\n".join(tags)).encode()
