"""The board in Prometheus's text format."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import get_args

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from streaming_ci._decision import Decision
from streaming_ci._intervals import Comparison, Guardrail
from streaming_ci._report import (
    ArmRow,
    ContrastRow,
    Document,
    MetricRows,
    PolicyRow,
    Report,
    as_own_report,
    is_too_early,
)

from ._board import Board

_Sample = tuple[str, dict[str, str], float | None]

_COUNTERS = {
    "events": "Events counted towards the horizon.",
    "rejected": "Records that could not be used, and were or might have been the experiment's.",
    "unattributed": "Rejected records that nothing ties to any one experiment.",
    "dated": "Actions and rewards that had only a date.",
    "duplicate": "Repeated assignments, observations and rewards.",
    "late": "Rewards that came after their window.",
    "unmatched": "Rewards that found no assignment.",
    "out_of_order": "Events counted out of time order.",
    "defaulted": "Assignments that took the default reward.",
    "beyond_horizon": "Events after the horizon.",
    "outside": "Records of users whom a flag left outside the experiment.",
    "unit_returning": "Exposures after a unit's first.",
    "unit_crossover": "Exposures to another arm than the unit's first.",
    "unit_unlogged": "First exposures that had no propensities.",
    "unit_actions": "Actions that counted for some metric.",
    "unit_ignored": "Actions of other kinds, by other users, or outside the window.",
    "unit_unnamed_exposures": "Exposures that had no id, or only placeholders.",
    "unit_refused_links": "Units that were refused a link to a placeholder or a shared id.",
    "unit_merged": "Units that proved to be the same person as an earlier one.",
    "worker_records": "Records that this worker has committed.",
    "worker_skipped": "Records of experiments that are not configured.",
    "worker_dead_letters": "Records that this worker sent to the dead-letter topic.",
}
_GAUGES = {
    "pending": "Events that wait for a reward or their turn.",
    "archived": "1 once the experiment is archived.",
    "horizon": "The planned number of events.",
    "report_age_seconds": "Time since the report last changed.",
    "warnings": "Arms, or experiments, with this warning.",
    "pulls": "Times that the arm was pulled.",
    "estimate": "The estimated mean reward.",
    "interval": "An end of the interim, final or anytime interval.",
    "contrast_estimate": "The paper's contrast with the baseline.",
    "contrast_interval": "An end of the interim, final or anytime interval of the difference.",
    "comparison_estimate": "The difference from the baseline, with both arms weighted alike.",
    "comparison_interval": "An end of the comparison's interim, final or anytime interval.",
    "lift": "The comparison as a share of the baseline's level.",
    "lift_interval": "An end of the lift's interim or final interval.",
    "guardrail": "1 for the status that a metric's guardrail has for the arm.",
    "traffic_saved": "The share of the traffic that covariates and history save.",
    "policy_estimate": "The estimated mean reward of a named policy.",
    "policy_interval": "An end of its interim, final or anytime interval.",
    "policy_support": "Its effective number of events, as a share of them all.",
    "policy_ahead": "1 while it is proved to be ahead of the policy that ran.",
    "leader": "1 for the arm that looks best.",
    "contender": "1 for each arm that no other is ahead of, and that breaches no guardrail.",
    "allocation": "The arm's probability at the next step of the race or the split.",
    "winner": "1 for the arm that is safe to ship.",
    "max_loss": "The most that shipping the leader could cost for each event.",
    "blocked": "1 while a warning keeps a winner from being named.",
    "too_early": "1 while min_duration alone keeps a winner from being named.",
    "worker_partitions": "State partitions that this worker owns.",
    "workers_alive": "1 while the group has a worker, however idle, and 0 when all are dead.",
    "catch_up_lag": "Input records that the experiments which are catching up have yet to take.",
    "config_refused": "1 while the config on disk was not taken, or is older than the state's.",
    "registry_down": "1 while records wait for the schema registry.",
    "lag": "Input records that this worker has yet to take.",
    "estimates_lag": "Records on the estimates topic that this server has yet to read.",
    "ready": "1 while the numbers are being kept up to date.",
}
_EACH_METRIC = "metric_"


def render(board: Board) -> bytes:
    registry = CollectorRegistry(auto_describe=False)
    registry.register(_BoardCollector(board))
    return generate_latest(registry)


class _BoardCollector(Collector):
    def __init__(self, board: Board) -> None:
        self._board = board

    def collect(self) -> Iterator[Metric]:
        families: dict[str, CounterMetricFamily | GaugeMetricFamily] = {}
        for name, labels, value in self._samples():
            if name not in families:
                kind = CounterMetricFamily if name in _COUNTERS else GaugeMetricFamily
                text = _COUNTERS.get(name) or _GAUGES[name.removeprefix(_EACH_METRIC)]
                families[name] = kind(f"streaming_ci_{name}", text, labels=list(labels))
            if value is not None:
                families[name].add_metric(list(labels.values()), value)
        yield from families.values()

    def _samples(self) -> Iterator[_Sample]:
        health = self._board.health()
        yield "ready", {}, float(health.ready)
        if health.workers != "unknown":
            yield "workers_alive", {}, float(health.workers == "alive")
        for name, value in self._board.worker_metrics().items():
            yield name, {}, value
        for entry in self._board.entries():
            report = entry.report
            named = {"experiment": report.experiment}
            totals = {"events": report.step, "horizon": report.horizon, **asdict(report.counts)}
            totals["archived"] = report.state == "archived"
            for name, total in (totals | {"report_age_seconds": entry.age}).items():
                yield name, named, total
            codes = [each.code for each in report.warnings]
            for code in dict.fromkeys(codes):
                yield "warnings", named | {"code": code}, codes.count(code)
            for row in report.arms:
                yield "pulls", named | {"arm": row.arm}, row.pulls
            for prefix, rows in _tables(report).items():
                for each in rows:
                    yield from _estimates(prefix, each, named, report.status)
            if (units := report.units) is not None:
                # Without those that may yet count, or the counter could fall.
                for name, total in (
                    asdict(units) | {"ignored": units.ignored - units.waiting}
                ).items():
                    if f"unit_{name}" in _COUNTERS:
                        yield f"unit_{name}", named, total
            for metric in report.metrics:
                yield from _metric(report, metric, named | {"metric": metric.name})
            if report.traffic_saved is not None:
                yield "traffic_saved", named, report.traffic_saved
            for policy in report.policies:
                yield from _policy(policy, named | {"policy": policy.name}, report.status)
            for arm, share in (report.allocation or {}).items():
                yield "allocation", named | {"arm": arm}, share
            if report.decision is not None:
                yield from _decision(report, report.decision, named)


def _tables(report: Document) -> dict[str, Sequence[ArmRow | ContrastRow | Comparison]]:
    return {"": report.arms, "contrast_": report.contrasts, "comparison_": report.comparisons}


def _estimates(
    prefix: str, row: ArmRow | ContrastRow | Comparison, named: dict[str, str], status: str
) -> Iterator[_Sample]:
    labels = named | {"arm": row.arm}
    if not isinstance(row, ArmRow):
        labels["baseline"] = row.baseline
    yield f"{prefix}estimate", labels, row.estimate
    intervals = [(prefix, status, ""), (prefix, "anytime", "anytime_")]
    if isinstance(row, Comparison):
        yield "lift", labels, row.lift
        intervals.append(("lift_", status, "lift_"))
    for name, kind, field in intervals:
        for end in ("lower", "upper"):
            yield f"{name}interval", labels | {"kind": kind, "end": end}, getattr(row, field + end)


def _metric(report: Report, metric: MetricRows, named: dict[str, str]) -> Iterator[_Sample]:
    for prefix, rows in _tables(as_own_report(report, metric)).items():
        for row in rows:
            for name, labels, value in _estimates(prefix, row, named, report.status):
                yield _EACH_METRIC + name, labels, value
    for row in metric.comparisons if metric.guardrail is not None else ():
        for status in get_args(Guardrail):
            yield "guardrail", named | {"arm": row.arm, "status": status}, row.guardrail == status


def _policy(policy: PolicyRow, labels: dict[str, str], status: str) -> Iterator[_Sample]:
    yield "policy_estimate", labels, policy.estimate
    yield "policy_support", labels, policy.support
    yield "policy_ahead", labels, policy.versus_logged.verdict == "ahead"
    for kind, field in ((status, ""), ("anytime", "anytime_")):
        for end in ("lower", "upper"):
            yield (
                "policy_interval",
                labels | {"kind": kind, "end": end},
                getattr(policy, field + end),
            )


def _decision(report: Report, decision: Decision, named: dict[str, str]) -> Iterator[_Sample]:
    yield "max_loss", named, decision.max_loss
    yield "blocked", named, float(bool(decision.blocked_by))
    yield "too_early", named, float(is_too_early(report))
    roles: dict[str, set[str | None]] = {
        "leader": {decision.leader},
        "contender": set(decision.contenders),
        "winner": {decision.winner},
    }
    for role, arms in roles.items():
        for row in report.arms:
            yield role, named | {"arm": row.arm}, float(row.arm in arms)
