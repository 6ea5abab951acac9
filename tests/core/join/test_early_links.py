"""Links that come before their user's exposure."""

import json

import pytest

from streaming_ci import Experiment, InvalidDesign, UnitJoin
from tests.support import DATA, rng_for, seeds

from .test_batches import outcome
from .test_links import joined, linking_calls, totals

ORDER = {"reward": 1}
FOLDER = "streaming_ci._join.by_unit"


@pytest.fixture
def few_links(monkeypatch):
    monkeypatch.setattr(f"{FOLDER}.early_links.OUTSIDERS_LINKS", 50)


def others_log_in(join, ids, time):
    for id in ids:
        join.link(f"other cookie {id}", f"other user {id}", timestamp=time)


@pytest.mark.parametrize("pair", [("cookie", "user"), ("user", "cookie")])
@pytest.mark.parametrize(("wait", "holds"), [(0, True), (3600, True), (3601, False)])
def test_a_link_holds_for_an_exposure_within_the_hour(pair, wait, holds):
    join = joined()
    join.link(*pair, timestamp=0)
    join = UnitJoin.from_json(join.to_json())
    join.expose("cookie", "b", timestamp=wait)
    join.action("user", ORDER, timestamp=wait + 1)
    assert totals(join) == [0, holds]


def test_a_chain_of_early_links_finds_the_actions_from_the_exposure_on():
    join = joined()
    join.link("user", "phone", timestamp=0)
    join.action("user", ORDER, alias="cookie", timestamp=1)
    join.action("phone", {"reward": 10}, timestamp=6)
    join.expose("cookie", "a", timestamp=5)
    join.link("account", "tablet", timestamp=7)
    join.link("phone", "account", timestamp=8)
    join.action("tablet", {"reward": 100}, timestamp=9)
    assert (totals(join), join.report().units.links) == ([110, 0], 4)


@pytest.mark.parametrize("is_read_between", [False, True])
def test_an_exposure_under_the_other_id_is_a_return_and_needs_no_propensities(is_read_between):
    join = UnitJoin(Experiment(["a", "b"], 100), reward_window=100)
    join.link("cookie", "user", timestamp=0)
    if is_read_between:
        join.report()
    join.expose("cookie", "a", [0.5, 0.5], timestamp=1)
    join.expose("user", "b", timestamp=2)
    units = join.report().units
    assert (units.exposed_by_arm, units.returning, units.crossover) == ([1, 0], 1, 1)


@pytest.mark.parametrize(("shared", "most_hidden"), [("guest", 0), (0, 0), ("kiosk", 50)])
@pytest.mark.parametrize("all_at_first", [False, True])
def test_early_links_to_one_id_make_no_person_of_a_crowd(shared, most_hidden, all_at_first):
    join, users = joined(1000), range(1, 201)
    for user in users if all_at_first else ():
        join.link(user, shared, timestamp=0)
    for user in users:
        if not all_at_first:
            join.link(user, shared, timestamp=user)
        join.expose(user, "a", timestamp=user)
    report = join.report()
    assert sum(report.units.exposed_by_arm) == 200 - most_hidden
    assert report.units.merged == (10 if most_hidden else 0)
    assert ("shared_ids" in report.decision.blocked_by) == bool(most_hidden)


def test_repeats_of_one_link_crowd_out_no_other(few_links):
    join = joined()
    for user in range(40):
        join.link(f"cookie {user}", f"user {user}", timestamp=0)
    others_log_in(join, [1, 2] * 500, 1)
    for user in range(40):
        join.expose(f"cookie {user}", "a", timestamp=2)
    assert join.report().units.links == 40


def test_outsiders_links_take_bounded_room(few_links):
    join = joined()
    others_log_in(join, range(20_000), 0)
    saved = json.loads(join.to_json())["matcher"]
    # Nine times the 50, at 32 bytes each, which JSON makes 43.
    assert len(json.dumps(saved)) < 9 * 50 * 43


def crowded(users=2000):
    """Give a join whose users all logged in, and were exposed only after most were forgotten."""
    join = joined(users)
    for user in range(users):
        join.link(f"cookie {user}", f"user {user}", timestamp=0)
    for user in range(users):
        join.expose(f"cookie {user}", "ab"[user % 2], timestamp=1)
    return UnitJoin.from_json(join.to_json())


def test_the_actions_that_forgotten_links_cost_count_as_late(few_links):
    join = crowded()
    for user in range(2000):
        join.action(f"user {user}", ORDER, timestamp=2)
    report = join.report()
    assert report.units.actions < 400
    # One link in 20 is left on average, so the estimate has a standard error of 200.
    assert report.counts.late == pytest.approx(2000 - report.units.actions, abs=600)
    assert "data_loss" in report.decision.blocked_by


@pytest.mark.parametrize("buyer", ["cookie", "user"])
def test_a_forgotten_link_that_is_not_needed_or_comes_again_costs_nothing(few_links, buyer):
    join = crowded()
    for user in range(2000):
        if buyer == "user":
            join.link(f"cookie {user}", f"user {user}", timestamp=2)
        join.action(f"{buyer} {user}", ORDER, timestamp=2)
    assert (join.report().units.actions, join.report().counts.late) == (2000, 0)


@pytest.mark.parametrize("column", ["ids", "aliases", "times", "serials"])
def test_a_saved_join_that_lacks_a_column_of_them_is_refused(column):
    join = joined()
    join.link("cookie", "user", timestamp=0)
    saved = json.loads(join.to_json())
    saved["matcher"]["early_links"][column] = ""
    with pytest.raises(InvalidDesign, match="cannot be opened"):
        UnitJoin.from_json(json.dumps(saved))


@pytest.mark.parametrize(
    ("folder", "name"),
    [("format2", "unit join"), ("format3", "unit join with history, links and windows")],
)
def test_a_released_join_keeps_early_links_from_then_on(folder, name):
    case = json.loads((DATA / folder / "objects.json").read_text())[name]
    join = UnitJoin.from_json(case["saved"])
    links = join.report().units.links
    exposure = next(arguments for method, arguments in case["rest"] if method == "expose")
    join.link("new cookie", "new user", timestamp=exposure["timestamp"])
    join.expose(**exposure | {"unit": "new cookie", "alias": None})
    assert join.report().units.links == links + 1


@seeds(0, long=3)
def test_neither_cuts_nor_restarts_nor_interrupts_change_which_links_are_left(seed, monkeypatch):
    monkeypatch.setattr(f"{FOLDER}.early_links.OUTSIDERS_LINKS", 2)
    monkeypatch.setattr(f"{FOLDER}.outsiders._LEAST_PATIENCE", 0)
    rng, calls = rng_for(seed), []
    for method, *arguments in linking_calls(rng):
        calls.append((method, *arguments))
        if method == "reward" and arguments[0] and rng.random() < 0.5:
            unit, time = arguments[:2]
            later = f"u{int(unit[1:]) + 6}"
            calls.append(("reward", later, time, b"", None, False, f"v{later}"))
            calls.append(("reward", f"v{unit}", *arguments[1:4]))
    singly, *others = (outcome(calls, rng.random(len(calls)) < share) for share in (1, 0.03, 0))
    assert others == [singly, singly]
    assert outcome(calls, rng.random(len(calls)) < 0.05, interrupted=True) == singly
    assert singly[0].links.sampled.ids
