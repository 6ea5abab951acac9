"""Every warning: its code, whether it blocks, its message and its check.

A new warning is a row here, and its check. Reports list them in this order, after those that were
raised on the events' way in. docs/reference/warnings.md explains each code to users.
"""

import enum
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._accumulator import MOST_ARMS_IN_PAIRS
from . import (
    count_checks,
    covariate_checks,
    draw_checks,
    identity_checks,
    lead_checks,
    loss_checks,
    propensity_checks,
    reward_checks,
    standings_checks,
)
from .facts import Check, Facts


@dataclass(frozen=True, slots=True)
class Caution:
    """One entry of a report's `warnings`."""

    code: str
    arm: str | None
    message: str


class Blocks(enum.Enum):
    """What a warning makes it unsafe to act on."""

    ALWAYS = enum.auto()
    CONTRASTS = enum.auto()  # the verdicts of a report without comparisons, but not a decision
    NEVER = enum.auto()


class Rule(NamedTuple):
    """One kind of warning. Arms whose warnings have the same message are shown together."""

    blocks: Blocks
    message: str  # its fields in braces take a finding's details
    check: Check | None = None  # None if a connector raises it
    blocks_decision_if: Callable[[Facts], bool] | None = None  # whatever `blocks` says
    for_each_metric: bool = False  # its check also runs on the metrics that are not primary

    @property
    def can_block(self) -> bool:
        return self.blocks is not Blocks.NEVER or self.blocks_decision_if is not None

    def blocks_decision(self, facts: Facts) -> bool:
        if self.blocks_decision_if is not None:
            return self.blocks_decision_if(facts)
        return self.blocks is Blocks.ALWAYS


WARNINGS = {
    # Found by a check here, and able to block.
    "empty_metric": Rule(
        Blocks.NEVER,
        "Metric {metric} is 0 for every unit: {cause}",
        count_checks.empty_metrics,
        blocks_decision_if=count_checks.is_primary_empty,
    ),
    "difference_reversed": Rule(
        Blocks.ALWAYS,
        "The leader's final and anytime intervals against another arm lie on opposite sides of "
        "zero, so which is better changed during the experiment. Find out why before you ship.",
        standings_checks.difference_reversed,
    ),
    "data_loss": Rule(
        Blocks.ALWAYS,
        "Many events were rejected, late or unmatched, which biases the estimates unless it "
        "happened at random. Fix the rejected records, or lengthen reward_window.",
        count_checks.data_loss,
    ),
    "out_of_order": Rule(
        Blocks.ALWAYS,
        "Over 1% of events were counted out of time order. Check the producers' clocks, and raise "
        "grace or sort the log.",
        count_checks.out_of_order,
    ),
    "repeated_ids": Rule(
        Blocks.ALWAYS,
        "Over 10% of events were dropped because they repeat an id. Check that the id names one "
        "assignment, and not a user.",
        count_checks.repeated_ids,
    ),
    "crossover": Rule(
        Blocks.ALWAYS,
        "Many units were later shown another arm than their first, which blurs the difference "
        "between arms. Keep each unit on its first arm.",
        count_checks.crossover,
    ),
    "missing_propensities": Rule(
        Blocks.ALWAYS,
        "Many first exposures have no propensities, or 0 for their own arm, so their units were "
        "left out. If the traffic was split by a flag, set split or check it. Otherwise log the "
        "propensities, and check the name of their field.",
        count_checks.missing_propensities,
    ),
    "too_many_links": Rule(
        Blocks.ALWAYS,
        "The experiment has as many links between ids as it can keep, so some users' actions were "
        "lost. Check that alias names a user, and not a session or an event.",
        count_checks.too_many_links,
    ),
    "shared_ids": Rule(
        Blocks.ALWAYS,
        "{cause}. Send no id for a user who is not known, and keep the device's id on each event.",
        identity_checks.shared_ids,
    ),
    "lost_actions": Rule(
        Blocks.ALWAYS,
        "{unnamed:,} of the {matched:,} actions of metric {metric} {cause}, so they count for "
        "nobody, and if they are from one arm the leader may be no winner. {advice}",
        loss_checks.lost_actions,
    ),
    "uneven_ids": Rule(
        Blocks.ALWAYS,
        "This arm has {count:,} of the {total:,} {kind}, which is far over its share, so the arms "
        "are not measured alike. Check how it asks for consent or a login, and which ids it sends.",
        identity_checks.uneven_ids,
    ),
    "contextual_propensities": Rule(
        Blocks.ALWAYS,
        "The probabilities jump between neighbouring events, as when they depend on the unit, and "
        "then these estimates are biased. Set contextual to true if they do, and else to false.",
        propensity_checks.looks_contextual,
    ),
    "grouped_by_arm": Rule(
        Blocks.ALWAYS,
        "{rows:,} events in a row have arm {label}, which their probabilities rule out, so they "
        "seem to be grouped by arm. Give them in the order of assignment, as --order-by does for "
        "a file. Under one fixed split a shuffled order will do, which analyze makes if you pass "
        "--timestamp-column ''.",
        draw_checks.grouped_by_arm,
    ),
    "sorted_by_reward": Rule(
        Blocks.ALWAYS,
        "The events seem to be sorted by their reward. Give them in the order of assignment, as "
        "--order-by does for a file. Under one fixed split, a shuffled order will do.",
        draw_checks.sorted_by_reward,
    ),
    "propensity_mismatch": Rule(
        Blocks.ALWAYS,
        "{shares} in {events}, so the estimates are biased.{when} {advice}.",
        draw_checks.mismatch,
    ),
    "propensity_floor": Rule(
        Blocks.CONTRASTS,
        "The probability fell to zero or far below the floor (1/K) t^-floor_decay, so the arm's "
        "final intervals may be too narrow; read the anytime ones. Unless you took the arm out of "
        "play, keep a floor in the bandit.",
        propensity_checks.below_floor,
        blocks_decision_if=propensity_checks.is_below_floor_in_play,
    ),
    "reward_drift": Rule(
        Blocks.CONTRASTS,
        "The mean reward changed over time, so the arms' own values, and the paper's contrasts "
        "between them, mix different periods. Only comparisons allow for that.",
        reward_checks.drift,
        for_each_metric=True,
    ),
    "late_covariate": Rule(
        Blocks.ALWAYS,
        "{subject} depends on the arm, so it was measured after the arm was drawn, and adjusting "
        "for it biases the estimates. Use only what was known before, or check the exposures' "
        "times.",
        covariate_checks.late,
    ),
    "doubtful_covariate": Rule(
        Blocks.NEVER,
        "An arm wins only after adjusting for covariates, and these lean its way, so the decision "
        "leaves them out for now. Make sure that they were known before the arm was drawn. If they "
        "were, more events will settle it.",
        covariate_checks.in_doubt,
        blocks_decision_if=covariate_checks.has_other_winner,
    ),
    "effect_fading": Rule(
        Blocks.NEVER,
        "The lead is wearing off: it was {earlier:.3g} up to step {start:,}, and {later:.3g} from "
        "there to step {end:,}. The estimates are of the whole period, so they overstate what is "
        "to come. Run on until the lead is steady.",
        lead_checks.fading,
        blocks_decision_if=lead_checks.has_leader_fallen_behind,
    ),
    "min_duration": Rule(
        Blocks.ALWAYS,
        "The counted events {cause}, and min_duration is {wanted}, so a weekly cycle or a novelty "
        "may not have shown. {advice}, or lower min_duration.",
        standings_checks.too_soon,
    ),
    # Found by a check here, and only a hint.
    "dates_only": Rule(
        Blocks.NEVER,
        "Some actions or rewards have only a date. Each counts from the day of the exposure to "
        "the day that its window ends, though it may have come just before or after.",
        count_checks.dates_only,
    ),
    "no_reward_bounds": Rule(
        Blocks.NEVER,
        "Rewards are all 0 or 1. Set reward_bounds to (0, 1): without it the anytime interval is "
        "approximate, and too narrow for rare successes.",
        reward_checks.no_reward_bounds,
    ),
    "baseline_pairs_only": Rule(
        Blocks.NEVER,
        f"With more than {MOST_ARMS_IN_PAIRS} arms, each is compared with the baseline alone. A "
        "winner takes longer to prove, and needs a baseline that keeps its traffic.",
        standings_checks.baseline_pairs_only,
    ),
    "unsupported_policy": Rule(
        Blocks.NEVER,
        "{cause}, so the log cannot tell what {policy} would earn. Keep a floor under every arm, "
        "for every unit.",
        propensity_checks.unsupported,
    ),
    "partial_period": Rule(
        Blocks.NEVER,
        "This arm was in play for only part of the experiment, so its own value is of that period "
        "alone. Set arms side by side only in the comparisons.",
        propensity_checks.partial_period,
    ),
    "few_observations": Rule(
        Blocks.NEVER,
        "There are too few effective pulls or successes for a normal approximation. Treat the "
        "interval as rough, or collect more data.",
        reward_checks.few_observations,
        for_each_metric=True,
    ),
    "no_variation": Rule(
        Blocks.NEVER,
        "All rewards are equal, so their spread is unknown. Check that rewards are being logged.",
        reward_checks.no_variation,
        for_each_metric=True,
    ),
    "no_denominator": Rule(
        Blocks.NEVER,
        "The ratio's denominator is not yet above 0 for this arm, so the ratio has no value there.",
        reward_checks.no_denominator,
        for_each_metric=True,
    ),
    "unused_covariate": Rule(
        Blocks.NEVER,
        "{subject} has been missing or constant, so it narrows nothing. {advice}",
        covariate_checks.unused,
    ),
    "untested_covariates": Rule(
        Blocks.NEVER,
        "With only the chosen arm's probability, nothing tests that the covariates were known "
        "before the arm was drawn. Make sure that they were.",
        covariate_checks.untested,
    ),
    "unnamed_actions": Rule(
        Blocks.NEVER,
        "{unnamed:,} of the {matched:,} actions of metric {metric} {cause}, so they count for "
        "nobody. {advice}",
        count_checks.unnamed_actions,
    ),
    "unnamed_exposures": Rule(
        Blocks.NEVER,
        "{unnamed:,} of the {exposures:,} exposures have no id, so the results are only of the "
        "users who have one. Unless the others declined cookies, check the unit's field.",
        identity_checks.unnamed_exposures,
    ),
    "refused_links": Rule(
        Blocks.NEVER,
        '{units:,} units were refused a link, since the id is a placeholder such as "undefined", '
        "or is shared by many users. Send no id for a user who is not known.",
        identity_checks.refused_links,
    ),
    "starved_contender": Rule(
        Blocks.NEVER,
        "This arm could still be the best, but gets so little traffic that the experiment is "
        "unlikely to end with a winner. Draw arms from the report's allocation, or keep a higher "
        "floor under your own bandit.",
        standings_checks.starved,
    ),
    # Raised while records are read and joined, from a file or a topic.
    "open_windows": Rule(
        Blocks.ALWAYS,
        "Over 1% of what was counted has a window that ends after the last record, strays apart, "
        "so its later rewards may be missing, which favours an arm that earns sooner. Export "
        "later, or give analyze the time of the export with --as-of.",
    ),
    "mixed_time_zones": Rule(
        Blocks.ALWAYS,
        "Times in {source} have no zone and were taken as UTC, while others in {zoned} have one. "
        'Name their zone with time_zone or --time-zone, even if it is "UTC".',
    ),
    "day_numbers": Rule(
        Blocks.ALWAYS,
        "The times in {source} look like dates such as 20260301, or like Excel's day numbers, and "
        'not like seconds in 1970. Set time_format or --time-format to "%Y%m%d", "excel" or '
        '"unix".',
    ),
    "midnight_times": Rule(
        Blocks.ALWAYS,
        "Every time in {source} is midnight, so what came on the day of an exposure was lost. If "
        'they stand for whole days, set time_format or --time-format to "date" or "excel date", '
        'and if they are exact, to "iso".',
    ),
    "mixed_decimal_marks": Rule(
        Blocks.ALWAYS,
        "In {source}, {path} has numbers such as 1.250, which are ambiguous beside another "
        "decimal mark or a currency. Write them without thousands separators, or pass "
        "--decimal-mark.",
    ),
    "mixed_currencies": Rule(
        Blocks.ALWAYS,
        "The field {path} mixes the currencies {signs}. Convert the amounts to one of them.",
    ),
    # Raised by `analyze`.
    "no_propensities": Rule(
        Blocks.ALWAYS,
        "Without propensities the sample means are biased, and only the anytime intervals hold: "
        "if no arm's mean changed over time, and no choice depended on the unit. Log the "
        "probabilities with each assignment.",
    ),
    "table_of_counts": Rule(
        Blocks.ALWAYS,
        "{file} looks like a table of counts by time and arm, but each row was taken as one "
        "event. Pass --count-column {column}, or --count-column '' if it is not one.",
    ),
    "repeated_units": Rule(
        Blocks.ALWAYS,
        "The rows are not independent: {rows:,} of them have only {units:,} values of {column}"
        "{decides}. {effect}. Pass --unit {flag} to count each once, or --unit '' if that column "
        "names no unit.",
    ),
    "tied_arms": Rule(
        Blocks.ALWAYS,
        "{count:,} units have two arms on one date or with no time, so the order of the rows "
        "decides which counts. Give each exposure's time, or pass --keep-order if the rows are in "
        "the order of assignment.",
    ),
    "minor_repeats": Rule(
        Blocks.NEVER,
        "{rows:,} rows have only {units:,} values of {column}{decides}. Each row was counted on "
        "its own, which makes little difference to the interval here. Pass --unit {flag} to count "
        "each value once.",
    ),
    "noisy_periods": Rule(
        Blocks.ALWAYS,
        "The gap between arms varies from period to period far more than chance allows, so the "
        "events are not independent. The periods can serve as the units once each pair of arms "
        "has {fewest} in common, and here a pair has {periods}.",
    ),
    "periods_as_units": Rule(
        Blocks.NEVER,
        "The gap between arms varies from period to period far more than chance allows, so the "
        "intervals go by the {periods:,} periods, and not by the events in them.",
    ),
    "assumed_horizon": Rule(
        Blocks.NEVER,
        "No horizon was given, so it is the log's length. The final intervals hold only if that "
        "length was fixed in advance: if you may look again, give the planned one with --horizon.",
    ),
    "rounded_propensities": Rule(
        Blocks.NEVER,
        "The propensities have so few digits that some may be off by over 5%, which adds bias. "
        "Log them with six digits or more.",
    ),
    "unread_input": Rule(
        Blocks.NEVER,
        "{cause}",
    ),
    "uncertain_order": Rule(
        Blocks.NEVER,
        "{cause}",
    ),
    "unchecked_repeats": Rule(
        Blocks.NEVER,
        "Repeats of an id were looked for within {rows:,} rows only. --id-memory raises that.",
    ),
    "observed_shares": Rule(
        Blocks.NEVER,
        "The table has no probabilities, so each period's own shares stand in for them. That "
        "assumes that they held for the whole period, and for every user alike.",
    ),
    "no_alias": Rule(
        Blocks.NEVER,
        "{file} looks like a {preset} export, in which a user gets another id at login. To link "
        'those ids, give its source preset = "{preset}", or an alias.',
    ),
    "no_events": Rule(
        Blocks.NEVER,
        "No event is of experiment {name}: {contents}.",
    ),
    "doubtful_segment": Rule(
        Blocks.NEVER,
        "{cause} Each label is a segment of its own, so spell each one way.",
    ),
    "doubtful_arm": Rule(
        Blocks.NEVER,
        "{cause} Correct the labels, or list the true arms with --arms.",
    ),
    "untagged_actions": Rule(
        Blocks.NEVER,
        "The candidates differ between decisions and have no tags, so each arm is a place in the "
        "list. If actions change places, give each candidate a tag or an id.",
    ),
    "maybe_contextual": Rule(
        Blocks.NEVER,
        "{file} may be from a contextual policy, which this method does not allow for.",
    ),
    # Raised by a worker.
    "mostly_rejected": Rule(
        Blocks.ALWAYS,
        "Nearly all of the latest records of the topic {topic} were rejected, so events may be "
        "missing here. The last reason: {reason}",
    ),
    "paused": Rule(
        Blocks.ALWAYS,
        "It is paused, since {reason}.",
    ),
    "split_experiment": Rule(
        Blocks.ALWAYS,
        "Records of this experiment were found outside its home partition, so some are not "
        "counted and no interval is given. Fix the producers' key and partitioner, then run again "
        "with merged partitioning.",
    ),
    "catching_up": Rule(
        Blocks.NEVER,
        "It is reading the events that it missed, so this is not the latest step.",
    ),
    "settings_changed": Rule(
        Blocks.NEVER,
        "Settings were changed while it ran: {changes}. The guarantees hold only if the results "
        "played no part in that.",
    ),
}


def caution(code: str, arm: str | None = None, **details: Any) -> Caution:
    """Make a report's entry for a warning. `details` fill the fields of its message."""
    return Caution(code, arm, WARNINGS[code].message.format(**details))


def blocks_contrasts(code: str) -> bool:
    """Say whether a code blocks a report that has no decision. One from a newer release does."""
    return code not in WARNINGS or WARNINGS[code].blocks is not Blocks.NEVER
