"""What a report means, in the sentences that the terminal, notebooks and the dashboard share."""

from typing import Literal, NamedTuple

from .._design import has_guarantee
from .document import Document
from .warnings import SERIOUS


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
    """Whether an arm is ahead of the baseline, and whether it is safe to act on that."""
    finding = _finding(report)
    serious = sorted({each.code for each in report.warnings} & SERIOUS)
    if serious:
        advice = f"Do not act on this until the warnings are settled: {', '.join(serious)}."
        return Headline("caution", finding or "No reliable result", advice)
    if not report.step:
        return Headline("wait", "No data yet", "Estimates appear when the first events are in.")
    final = report.status == "final"
    if finding is None:
        if final:
            advice = "The experiment is over, and the data do not tell them apart."
            return Headline("neutral", f"No arm clearly differs from {_baseline(report)}", advice)
        advice = "Not safe to act yet: the differences so far could be chance."
        return Headline("wait", f"No arm clearly differs from {_baseline(report)} yet", advice)

    count = len(report.contrasts)
    corrected = f", corrected for {count} comparisons" if count > 1 else ""
    if final and has_guarantee(report.estimator, report.weights):
        decided = {row.arm for row in report.contrasts if row.verdict != "undecided"}
        thin = {each.arm for each in report.warnings if each.code == "few_observations"}
        if thin & (decided | {_baseline(report)}):
            advice = f"The final test says so{corrected}, but it rests on few observations."
            return Headline("caution", finding, advice)
        return Headline("act", finding, f"Safe to act: this is the final test{corrected}.")
    if report.anytime_method == "gamma_exponential":
        return Headline("act", finding, f"Safe to act: the anytime interval says so{corrected}.")
    advice = f"The approximate anytime interval says so{corrected}."
    if any(each.code == "no_reward_bounds" for each in report.warnings):
        return Headline("caution", finding, f"{advice} Set reward_bounds before you act on it.")
    return Headline("act", finding, f"{advice} Safe to act, unless rewards are very skewed.")


def interval_notes(report: Document) -> tuple[str, str]:
    """What the fixed-horizon interval promises, and what the anytime one does."""
    if not has_guarantee(report.estimator, report.weights):
        fixed = "For comparison only: this method has no guarantee under a bandit."
    elif report.status == "final":
        fixed = "Valid if the horizon was fixed in advance."
    else:
        fixed = "A running view with no guarantee. Do not stop on it."
    if report.anytime_method == "gamma_exponential":
        return fixed, "Holds at every look, so it is the one to stop early on."
    return fixed, "Holds at every look, but is asymptotic: too narrow for skewed or rare rewards."


def warning_groups(report: Document) -> list[WarningGroup]:
    groups: dict[str, WarningGroup] = {}
    for each in report.warnings:
        group = WarningGroup(each.code, [], each.message, each.code in SERIOUS)
        arms = groups.setdefault(each.code, group).arms
        if each.arm is not None:
            arms.append(each.arm)
    return list(groups.values())


def some(names: list[str], most: int) -> str:
    """Names joined as in a sentence, the tail as a count."""
    if len(names) > most:
        return f"{', '.join(names[: most - 1])} and {len(names) - most + 1} more"
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))


def _baseline(report: Document) -> str:
    return report.contrasts[0].baseline


def _finding(report: Document) -> str | None:
    rows = sorted(report.contrasts, key=lambda row: -abs(row.estimate or 0.0))
    for verdict, phrase in (("ahead", "ahead of"), ("behind", "behind")):
        if arms := [row.arm for row in rows if row.verdict == verdict]:
            return (
                f"{some(arms, 3)} {'is' if len(arms) == 1 else 'are'} {phrase} {_baseline(report)}"
            )
    return None
