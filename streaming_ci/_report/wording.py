"""What a report means, in the sentences that the terminal, notebooks and the dashboard share."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from .._accumulator import MOST_ARMS_IN_PAIRS
from .._decision import Decision, is_proved
from .._design import has_guarantee
from .._intervals import Comparison
from .blocked import blocking, cause_in, faults, is_too_early
from .document import ContrastRow, Document
from .metric_views import guardrails_of

_THIN_BASELINE = 0.2  # of an even share of the pulls
_CAUSES_SHOWN = 3


class Headline(NamedTuple):
    tone: Literal["act", "wait", "caution", "neutral"]
    finding: str
    advice: str


class WarningGroup(NamedTuple):
    code: str
    arms: list[str]
    message: str
    serious: bool


def headline(report: Document) -> Headline:
    """What was found, and whether it is safe to act on that."""
    decision = report.decision
    if faults(report):
        advice = f"{causes(report)} Do not act on this until the warnings are settled."
        return Headline("caution", "No reliable result", advice)
    if is_too_early(report):
        return Headline("wait", "Too early for a result", causes(report))
    if report.state == "catching_up":
        return Headline("wait", "Catching up", "It is reading the events that it missed.")
    if not report.step:
        return Headline("wait", "No data yet", "Estimates appear when the first events are in.")
    if decision is None:
        return _from_contrasts(report)
    found = _from_decision(report, decision)
    return found._replace(advice=found.advice + _ruled_out(report))


def causes(report: Document) -> str:
    """Why the report is blocked, in its warnings' own words. Empty if it is not."""
    codes = faults(report) or blocking(report)
    found = (cause_in(each.message) for each in report.warnings if each.code in codes)
    sentences = list(dict.fromkeys(found))
    if len(sentences) > _CAUSES_SHOWN + 1:
        sentences[_CAUSES_SHOWN:] = [f"There are {len(sentences) - _CAUSES_SHOWN} more causes."]
    return " ".join(sentences)


def blocked_note(report: Document) -> str | None:
    """What the numbers of a blocked report are good for."""
    if faults(report):
        return "These numbers are for finding the cause. They are not a result."
    return "These numbers are not a result yet." if blocking(report) else None


def _from_decision(report: Document, decision: Decision) -> Headline:
    final, leader = report.status == "final", decision.leader
    each = f"in {report.primary}" if _is_ratio(report) else "an event"
    loss = "" if decision.max_loss is None else f"{decision.max_loss:.3g} {each}"
    if decision.winner is not None:
        finding = f"Ship {leader}: it is the best {'single ' if report.contextual else ''}arm"
        if len(decision.contenders) > 1:
            finding = f"Ship {leader}: it can cost at most {loss}, within the tolerance"
        elif _ruled_out(report):
            finding += " of those not ruled out"
        if guardrails_of(report.metrics, leader, "held"):
            finding += ", and its guardrails held"
        safe = _safe(report, finding)
        return safe._replace(advice=safe.advice + _rough_guardrails(report, leader))
    if _has_warning(report, "doubtful_covariate"):
        finding = f"No winner{'' if final else ' yet'}: it would rest on the covariates"
        advice = "They lean the leader's way, so make sure that the arm cannot affect them."
        return Headline("neutral" if final else "wait", finding, advice)
    if guardrails_of(report.metrics, leader, "breached"):  # only in a report of format 2
        finding = f"{leader} leads on {report.primary}, but breaches a guardrail"
        return Headline("caution", finding, "Do not ship it.")
    advice = "The experiment is over." if final else "It is too early to stop."
    if is_proved(decision, report.tolerance) and leader is not None:
        unknown = some(guardrails_of(report.metrics, leader, "unknown"), 4)
        finding = f"{leader} wins on {report.primary}, but may be too much worse on {unknown}"
        return Headline("neutral" if final else "wait", finding, advice)
    pulls = {row.arm: row.pulls for row in report.arms}
    rivals = sorted(set(decision.contenders) - {leader}, key=lambda arm: (-pulls[arm], arm))
    finding = "No winner" if final else "No winner yet"
    if leader is not None:
        finding += f": {leader} leads, but {some(rivals, 4)} could be as good"
    if loss:
        advice += f" Shipping {leader} {'' if final else 'now '}would cost at most {loss}."
    return Headline("neutral" if final else "wait", finding, advice + _thin_baseline(report))


def _rough_guardrails(report: Document, leader: str | None) -> str:
    rough = [each for each in report.metrics if each.anytime_method == "asymptotic_normal_mixture"]
    names = guardrails_of(rough, leader, "held")
    return f" The guardrail on {some(names, 4)} rests on an approximate interval." if names else ""


def _ruled_out(report: Document) -> str:
    breaches = {row.arm: guardrails_of(report.metrics, row.arm, "breached") for row in report.arms}
    if not (arms := [arm for arm, metrics in breaches.items() if metrics]):
        return ""
    metrics = list(dict.fromkeys(name for arm in arms for name in breaches[arm]))
    return f" A guardrail rules out {some(arms, 4)}: {some(metrics, 4)} got too much worse."


def _from_contrasts(report: Document) -> Headline:
    final, finding = report.status == "final", _contrasts_finding(report)
    if finding is None:
        finding = f"No winner{'' if final else ' yet'}: no arm is clearly ahead of the baseline"
        advice = "The experiment is over." if final else "It is too early to stop."
        return Headline("neutral" if final else "wait", finding, advice + _thin_baseline(report))
    decided = {row.arm for row in report.contrasts if row.verdict != "undecided"}
    thin = {each.arm for each in report.warnings if each.code == "few_observations"}
    if _rests_on_the_final_test(report) and thin & (decided | {baseline_of(report)}):
        return Headline("caution", finding, "The final test says so, but on few observations.")
    return _safe(report, finding)


def _safe(report: Document, finding: str) -> Headline:
    count = len(report.contrasts)
    corrected = f", corrected for {count} comparisons" if count > 1 else ""
    if _rests_on_the_final_test(report) and report.anytime_agrees is False:
        condition = f"That holds only if you fixed this length, {report.horizon:,}, in advance."
        return Headline("caution", finding, f"The final test says so{corrected}. {condition}")
    if _rests_on_the_final_test(report) and report.anytime_agrees is None:
        # A decision goes by the anytime intervals too, so the final test alone may fall short.
        kind = "test" if report.decision is None else "result"
        return Headline("act", finding, f"Safe to act: this is the final {kind}{corrected}.")
    if report.anytime_method == "gamma_exponential":
        return Headline("act", finding, f"Safe to act: the anytime interval says so{corrected}.")
    advice = f"The approximate anytime interval says so{corrected}."
    if _has_warning(report, "periods_as_units"):
        return Headline("act", finding, f"{advice} Safe to act, if the periods are independent.")
    if report.decision is not None:
        remedy = "" if _is_ratio(report) else "; reward_bounds covers that"
        caveat = f"Safe to act, unless rare large rewards have yet to show{remedy}."
        return Headline("act", finding, f"{advice} {caveat}")
    if _has_warning(report, "no_reward_bounds"):
        return Headline("caution", finding, f"{advice} Set reward_bounds before you act on it.")
    return Headline("act", finding, f"{advice} Safe to act, unless rewards are very skewed.")


def _has_warning(report: Document, code: str) -> bool:
    return any(each.code == code for each in report.warnings)


def _is_ratio(report: Document) -> bool:
    return any(each.ratio for each in report.metrics if each.name == report.primary)


def _rests_on_the_final_test(report: Document) -> bool:
    return report.status == "final" and _is_guaranteed(report)


def _is_guaranteed(report: Document) -> bool:
    return report.decision is not None or has_guarantee(report.estimator, report.weights)


def is_plain(report: Document) -> bool:
    """Say whether it has the sample means of a fixed split, whose intervals are the usual ones."""
    return report.estimator == "sample_mean" and report.decision is not None


def _thin_baseline(report: Document) -> str:
    """Where everything is measured against an arm that the bandit has hardly tried, say so."""
    (pulls,) = (row.pulls for row in report.arms if row.arm == baseline_of(report))
    others_count = report.decision is not None and len(report.arms) <= MOST_ARMS_IN_PAIRS
    if others_count or pulls >= _THIN_BASELINE * report.step / len(report.arms):
        return ""
    busiest = max(report.arms, key=lambda row: row.pulls)
    return (
        f" The baseline, arm {baseline_of(report)}, has only {pulls:,} pulls, so little can be told"
        f" against it. Arm {busiest.arm} has {busiest.pulls:,}."
    )


def _contrasts_finding(report: Document) -> str | None:
    rows = sorted(report.contrasts, key=lambda row: -abs(row.estimate or 0.0))
    for verdict, phrase in (("ahead", "ahead of"), ("behind", "behind")):
        if arms := [row.arm for row in rows if row.verdict == verdict]:
            verb = "is" if len(arms) == 1 else "are"
            return f"{some(arms, 3)} {verb} {phrase} {baseline_of(report)}"
    return None


def policy_findings(report: Document) -> str:
    """A sentence for each named policy."""
    if blocking(report):
        return ""
    against_logged = {
        "ahead": "is ahead of the policy that ran",
        "behind": "is behind the policy that ran",
        "undecided": "cannot be told from the policy that ran",
    }
    sentences = []
    for policy in report.policies:
        finding = against_logged[policy.versus_logged.verdict]
        verdicts = [row.verdict for row in policy.versus_arms]
        if verdicts == ["ahead"] * len(report.arms):
            finding += ", and beats every single arm"
        elif better := [row.baseline for row in policy.versus_arms if row.verdict == "behind"]:
            finding += f", and loses to giving everyone {better[0]}"
        sentences.append(
            f"{policy.name} {'has no estimate' if policy.estimate is None else finding}."
        )
    return " ".join(sentences)


def savings_note(report: Document) -> str | None:
    """What covariates and history have done for each metric."""
    shares = {f" on {each.name}": each.traffic_saved for each in report.metrics}
    savings = [
        f"{round(100 * share)}%{where}"
        for where, share in (shares or {"": report.traffic_saved}).items()
        if share is not None
    ]
    if not savings or faults(report):
        return None
    return f"Traffic saved by adjusting for what was known before: {some(savings, 8)}."


def span_note(report: Document) -> str | None:
    """What a worker has left out at either end."""
    notes = []
    if report.counts_from is not None:
        notes.append(f"It counts from {report.counts_from}; earlier events may be left out.")
    if report.state == "archived":
        notes.append("It is archived, so later events are not counted.")
    return " ".join(notes) or None


def drift_note(report: Document) -> str | None:
    """Why the arms' values seem to say something else than the comparisons, if they do."""
    if blocking(report) or is_plain(report):
        return None
    covered = "the period in which the bandit favoured that arm"
    if report.split is not None:
        covered = "the periods in which that arm had most of its traffic"
    drifts = _has_warning(report, "reward_drift")
    for compared, plain in zip(report.comparisons, report.contrasts, strict=False):
        value, own = plain.estimate, compared.estimate
        if value is None or own is None or compared.lower is None or compared.upper is None:
            continue
        seems_clear = plain.lower is not None and plain.lower * (plain.upper or 0.0) > 0
        differs = value * own < 0 or (seems_clear and compared.lower < 0 < compared.upper)
        if not compared.lower <= value <= compared.upper or (drifts and differs):
            return (
                f"The arms' values disagree with the comparison, {'as' if drifts else 'perhaps as'}"
                f" rewards changed over time: each value covers {covered}, and the comparison "
                "covers the same moments for both."
            )
    return None


def undecided_note(report: Document) -> str | None:
    """Why a difference has no verdict although one of its intervals excludes zero."""
    if blocking(report):
        return None
    tables: dict[str, Sequence[Comparison | ContrastRow]] = {
        each.name: each.comparisons for each in report.metrics if each.comparisons
    }
    causes: dict[str, list[str]] = {}
    for metric, rows in (tables or {"": report.comparisons or report.contrasts}).items():
        for row in rows:
            if row.verdict == "undecided" and (cause := _why_undecided(report, row)):
                causes.setdefault(cause, []).append(
                    f"{row.arm} on {metric}" if len(tables) > 1 else row.arm
                )
    sentences = [f"No verdict for {some(arms, 4)}: {cause}." for cause, arms in causes.items()]
    return " ".join(sentences) or None


def _why_undecided(report: Document, row: Comparison | ContrastRow) -> str | None:
    fixed, anytime = (
        lower is not None and upper is not None and not lower <= 0 <= upper
        for lower, upper in ((row.lower, row.upper), (row.anytime_lower, row.anytime_upper))
    )
    if not (fixed or anytime):
        return None
    count, kind = len(report.contrasts), "anytime" if anytime else report.status
    passes = row.p_value is not None and row.p_value < (1.0 - report.level) / count
    if not anytime and not _rests_on_the_final_test(report):
        return f"the {kind} interval excludes zero, but here only the anytime one has a guarantee"
    if count > 1 and (anytime or not passes):
        return f"the {kind} interval excludes zero, but not once corrected for {count} comparisons"
    if anytime:
        return "the anytime interval excludes zero, but this method goes by the final one"
    return (
        "the final interval excludes zero, but only the anytime one counts, since an arm left "
        "early or the difference changed over time"
    )


def interval_notes(report: Document) -> tuple[str, str]:
    """What the fixed-horizon interval promises, and what the anytime one does."""
    if faults(report):
        return "It may not hold, given the warnings.", "Read the warnings before you rely on it."
    if report.status != "final" and _is_guaranteed(report):
        fixed = "A running view with no guarantee. Do not stop on it."
    elif is_plain(report) or has_guarantee(report.estimator, report.weights):
        fixed = "Valid if the horizon was fixed in advance."
    elif report.split is not None:
        fixed = "For the arms' values and contrasts, this method needs a split that never changed."
    else:
        fixed = "For the arms' values and contrasts, this method has no guarantee under a bandit."
    if report.anytime_method == "gamma_exponential":
        return fixed, "Holds at every look, so it is the one to stop early on."
    return fixed, "Holds at every look, but only roughly for an arm with skewed or rare rewards."


def warning_groups(report: Document) -> list[WarningGroup]:
    serious = faults(report)
    groups: dict[str, WarningGroup] = {}
    for each in report.warnings:
        group = WarningGroup(each.code, [], each.message, each.code in serious)
        arms = groups.setdefault(each.message, group).arms
        if each.arm is not None:
            arms.append(each.arm)
    return list(groups.values())


def some(names: list[str], most: int) -> str:
    """Names joined as in a sentence, the tail as a count."""
    if len(names) > most:
        return f"{', '.join(names[: most - 1])} and {len(names) - most + 1} more"
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))


def baseline_of(report: Document) -> str:
    return report.contrasts[0].baseline
