"""Ids that many users share, and users with no id."""

import pytest

from streaming_ci import Experiment, UnitJoin
from streaming_ci._base.ids import PLACEHOLDER
from tests.support import rng_for, seeds

from .test_batches import outcome
from .test_links import joined, linking_calls, totals


def codes(join):
    return {each.code for each in join.report().warnings}


def shop(seed, shared, at_exposure=False, buys_as_shared=False, users=1000):
    """Feed equal arms, in one of which three users in ten get the same id."""
    rng, join = (
        rng_for(seed),
        UnitJoin(Experiment(["a", "b"], users, split="even"), reward_window=10**6),
    )
    sales = [0, 0]
    for user in range(1, users + 1):
        arm = int(rng.integers(2))
        is_guest = arm == 1 and rng.random() < 0.3
        alias = shared if is_guest and at_exposure else None
        join.expose(user, "ab"[arm], alias=alias, timestamp=user)
        if is_guest:
            join.link(shared, user, timestamp=user)
        if rng.random() < 0.3:
            sales[arm] += 1
            buyer = shared if is_guest and buys_as_shared else user
            join.action(buyer, {"reward": 1}, timestamp=user)
    return join, sales


@pytest.mark.parametrize("shared", ["guest", "[object Object]", 0, "-1", '"null"', "0000-0000"])
def test_a_placeholder_merges_nobody(shared):
    join, sales = shop(0, shared, users=200)
    assert (totals(join), join.report().units.merged) == (sales, 0)
    assert "refused_links" in codes(join) and not join.report().decision.blocked_by


@pytest.mark.parametrize("shared", ["guest", 0, "kiosk"])
def test_actions_that_units_lose_to_a_shared_id_block_a_winner(shared):
    join, sales = shop(1, shared, buys_as_shared=True)
    lost = sum(sales) - sum(totals(join))
    assert 30 < lost == join.report().units.stranded["reward"]
    assert "shared_ids" in join.report().decision.blocked_by


def test_an_unlisted_id_merges_ten_units_and_no_more():
    join, sales = shop(2, "kiosk", users=3000)
    units = join.report().units
    assert (units.merged_by_arm, units.shared_ids, units.entangled) == ([0, 10], 1, 10)
    assert (totals(join), join.report().step) == (sales, 3000)
    assert "refused_links" in codes(join) and not join.report().decision.blocked_by


def test_an_unlisted_id_on_exposures_hides_fifty_users_and_no_more():
    join, _ = shop(3, "kiosk", at_exposure=True)
    join.advance()
    report = join.report()
    assert (report.step, report.units.entangled, report.units.unlogged) == (950, 50, 0)
    assert "shared_ids" in report.decision.blocked_by


def test_a_user_0_is_a_user():
    join = joined()
    join.expose(0, "a", timestamp=0)
    join.action("0", {"reward": 3}, timestamp=1)
    assert totals(join) == [3, 0]


def test_an_account_has_any_number_of_users_and_a_user_any_number_of_made_up_ids():
    join = joined()
    join.expose("cookie", "a", alias="user", timestamp=0)
    for each in range(1, 201):
        join.expose("account", "b", alias=f"member{each}", timestamp=1)
        join.action(f"member{each}", {"reward": 1}, timestamp=1)
        join.action(f"request{each}", {"reward": 1}, alias="user", timestamp=1)
    assert (totals(join), join.report().units.shared_ids) == ([200, 200], 0)


@pytest.mark.parametrize("order", [range(1, 600), range(599, 0, -1)])
def test_no_chain_of_links_makes_a_person_of_more_than_eleven_units(order):
    join = joined(1000)
    for user in range(1, 601):
        join.expose(user, "a", timestamp=0)
    for user in order:
        join.link(user, user + 1, timestamp=1)
    assert 500 <= join.report().units.merged <= 600 * 10 / 11
    assert "shared_ids" in join.report().decision.blocked_by


@pytest.mark.parametrize(("share_in_a", "is_blocked"), [(0.0, True), (0.2, False)])
def test_merges_that_fall_in_one_arm_block_a_winner(share_in_a, is_blocked):
    rng, join = rng_for(0), joined(1000)
    for user in range(1, 801):
        join.expose(user, "ab"[user % 2], timestamp=0)
        if user > 2 and rng.random() < (share_in_a, 0.2)[user % 2]:
            join.link(user, user - 2, timestamp=0)
    assert ("uneven_ids" in join.report().decision.blocked_by) == is_blocked


@pytest.mark.parametrize(
    ("unnamed", "is_blocked"), [((5, 120), False), ((20, 120), False), ((120, 120), True)]
)
def test_exposures_with_no_id_block_a_winner_only_if_they_are_uneven(unnamed, is_blocked):
    """Arm b has nine times the traffic of a."""
    experiment = Experiment(["a", "b"], 5000, split={"a": 10, "b": 90})
    join = UnitJoin(experiment, reward_window=9)
    for user in range(1000):
        join.expose(user, "ab"[user % 10 > 0], timestamp=0)
    for arm, count in zip("ab", unnamed, strict=True):
        for _ in range(count):
            join.expose(None, arm, timestamp=0)
    assert ("uneven_ids" in join.report().decision.blocked_by) == is_blocked
    assert "unnamed_exposures" in codes(join)


def test_the_library_passes_over_what_a_file_does():
    join = UnitJoin(Experiment(["a", "b"], 9), reward_window=9)
    join.expose(7, "a", [0.5, 0.5], timestamp=1)
    join.expose(7, "a", [0, 1], timestamp=2)
    join.expose(8, "a", [0, 1], timestamp=2)
    join.expose(9, "disabled", timestamp=2)
    join.expose("undefined", "b", timestamp=2)
    units = join.report().units
    assert (units.exposed_by_arm, units.returning, units.unlogged) == ([1, 0], 1, 1)
    assert (join.report().counts.outside, units.unnamed_by_arm) == (1, [0, 1])


def test_counts_by_arm_add_up_over_the_joins_that_an_experiment_has_had():
    join = joined()
    join.expose(None, "b", timestamp=0)
    again = UnitJoin(Experiment.from_json(join.experiment.to_json()), reward_window=9)
    again.expose(None, "b", timestamp=0)
    assert again.report().units.unnamed_by_arm == [0, 2]


@seeds(0, long=3)
def test_neither_cuts_nor_restarts_nor_interrupts_change_which_ids_are_shared(seed, monkeypatch):
    for name, value in [
        ("outsiders.OUTSIDERS_ACTIONS", 6),
        ("linking.MAX_MERGED", 2),
        ("linking.MAX_INDIRECT", 1),
        ("early_links.MAX_INDIRECT", 1),
    ]:
        monkeypatch.setattr(f"streaming_ci._join.by_unit.{name}", value)
    rng, calls = rng_for(seed), []
    for method, *arguments in linking_calls(rng):
        has_alias = len(arguments) == {"assign": 4, "reward": 6}.get(method)
        if method != "advance" and rng.random() < 0.3:
            odd = rng.choice([PLACEHOLDER, "0", "kiosk", "kiosk"])
            arguments[-1 if has_alias else 0] = str(odd)
        calls.append((method, *arguments))
    singly, *others = (outcome(calls, rng.random(len(calls)) < share) for share in (1, 0.03, 0))
    assert others == [singly, singly]
    assert outcome(calls, rng.random(len(calls)) < 0.05, interrupted=True) == singly
    assert singly[0].counts.entangled and singly[0].counts.stranded["sum"]


@pytest.mark.parametrize(("visits", "is_blocked"), [(1, True), (4, False)])
def test_where_users_come_back_one_with_no_id_may_explain_an_uneven_count(visits, is_blocked):
    join = joined(1000)
    for user in [*range(200)] * visits:
        join.expose(user, "ab"[user % 2], timestamp=0)
    for _ in range(100):
        join.expose(None, "a", timestamp=0)
    assert ("uneven_ids" in join.report().decision.blocked_by) == is_blocked
