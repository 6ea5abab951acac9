"""Two ids of one person."""

import tracemalloc

import pytest

from streaming_ci import Experiment, UnitJoin
from tests.support import rng_for, seeds

from .test_batches import outcome, unruly_calls


def joined(horizon=100):
    return UnitJoin(Experiment(["a", "b"], horizon, split="even"), reward_window=100)


def totals(join):
    join.advance()
    return [round(row.pulls * (row.sample_mean or 0)) for row in join.report().arms]


def test_an_action_under_either_id_counts_also_one_from_just_before_the_link():
    join = joined()
    join.expose("cookie", "b", timestamp=0)
    join.action("user", {"reward": 1}, id="order", timestamp=1)
    join.action("user", {"event": "login"}, alias="cookie", timestamp=2)
    join = UnitJoin.from_json(join.to_json())
    join.action(None, {"reward": 10}, alias="user", timestamp=3)
    join.action("phone", {"reward": 100}, alias="user", timestamp=4)
    join.action("phone", {"reward": 1000}, timestamp=5)
    join.action("cookie", {"reward": 1}, id="order", timestamp=6)
    assert totals(join) == [0, 1111]
    assert (join.report().units.links, join.report().counts.duplicate) == (2, 1)


def test_outsiders_get_no_link():
    join = joined()
    join.link("cookie", "user", timestamp=0)
    join.expose("another", "a", timestamp=1)
    join.action("user", {"reward": 1}, timestamp=2)
    assert (totals(join), join.report().units.links) == ([0, 0], 0)


def test_an_exposure_under_a_linked_id_is_a_return_even_after_the_window():
    join = UnitJoin(Experiment(["a", "b"], 100), reward_window=100)
    join.expose("cookie", "a", [0.5, 0.5], timestamp=0)
    join.action("user", {"reward": 1}, timestamp=499)
    join.link("cookie", "user", timestamp=500)
    join.expose("user", "b", timestamp=501)
    join.expose("phone", "a", alias="user", timestamp=502)
    report = join.report()
    assert (report.step, report.counts.pending, report.counts.late) == (1, 0, 0)
    assert (report.units.returning, report.units.crossover) == (2, 1)


def test_two_units_that_are_one_person_both_stay_and_the_first_gets_the_actions():
    join = joined()
    join.expose("laptop", "a", timestamp=0)
    join.expose("phone", "b", alias="user", timestamp=1)
    join.action("user", {"reward": 1}, timestamp=2)
    for time in (3, 4):
        join.link("laptop", "user", timestamp=time)
    for id in ("laptop", "phone", "user"):
        join.action(id, {"reward": 10}, timestamp=5)
    assert (totals(join), join.report().step) == ([30, 1], 2)
    assert (join.report().units.merged, join.report().units.crossover) == (1, 1)


@seeds(5)
def test_it_is_the_join_that_one_would_write_with_a_dict(seed, monkeypatch):
    for limit in ("MAX_MERGED", "MAX_INDIRECT"):  # which these chance links would pass
        monkeypatch.setattr(f"streaming_ci._join.by_unit.linking.{limit}", 255)
    monkeypatch.setattr("streaming_ci._join.by_unit.early_links.MAX_INDIRECT", 255)
    rng, join, unit_of, arms, sums = rng_for(seed), joined(10**4), {}, [], [0, 0]
    began, person_of = [], {}
    for time in range(1500):
        ids = [f"id{time // 2 + each}" for each in rng.integers(40, size=rng.choice([1, 1, 2]))]
        arm, exposed = int(rng.integers(2)), rng.random() < 0.3
        person = set().union(*(person_of.get(each, {each}) for each in ids))
        person_of |= dict.fromkeys(person, person)
        units = {unit_of[each] for each in ids if each in unit_of}
        if exposed and not units:
            units = {len(arms)}
            arms.append(arm), began.append(time)
        if units:
            unit_of |= dict.fromkeys(person, min(units))
        keywords = {"alias": ids[-1], "timestamp": time}
        if exposed:
            join.expose(ids[0], "ab"[arm], **keywords)
        elif units:  # an outsider's action may be found later, which another test is about
            join.action(ids[0], {"reward": 1}, **keywords)
            sums[arms[min(units)]] += time <= began[min(units)] + 100
        else:
            join.link(ids[0], ids[-1], timestamp=time)
        if rng.random() < 0.01:
            join = UnitJoin.from_json(join.to_json())
    assert (totals(join), join.report().step) == (sums, len(arms))
    assert join.report().units.merged > 10


def linking_calls(rng):
    calls = []
    for place, (method, *arguments) in enumerate(unruly_calls(rng)):
        if method != "advance" and arguments[0] and rng.random() < 0.25:
            if method == "reward":
                arguments[2:] = arguments[2] * int(rng.integers(2)), arguments[3], False
            arguments.append(f"u{place // 11 + rng.integers(-7, 7)}")
        calls.append((method, *arguments))
    return calls


@seeds(1, long=4)
def test_neither_cuts_nor_restarts_change_the_links(seed, monkeypatch):
    monkeypatch.setattr("streaming_ci._join.by_unit.outsiders.OUTSIDERS_ACTIONS", 6)
    monkeypatch.setattr("streaming_ci._join.by_unit.admission.MAX_UNITS", 42)
    monkeypatch.setattr("streaming_ci._join.by_unit.links.MAX_LINKS", 20)
    rng = rng_for(seed)
    calls = linking_calls(rng)
    singly, *others = (outcome(calls, rng.random(len(calls)) < share) for share in (1, 0.03, 0))
    assert others == [singly, singly]
    assert singly[0].counts.merged and singly[0].counts.unlinked


def test_past_the_limit_of_links_there_is_no_winner(monkeypatch):
    monkeypatch.setattr("streaming_ci._join.by_unit.links.MAX_LINKS", 1)
    join = joined()
    for user in (1, 2):
        join.expose(user, "a", alias=f"user{user}", timestamp=0)
    assert join.report().decision.blocked_by == ["too_many_links"]


@pytest.mark.long
def test_a_link_takes_at_most_forty_bytes():
    join = joined()
    join.expose("unit", "a", timestamp=0)
    join.report()
    tracemalloc.start()
    for each in range(1, 30_001):
        join.link("unit", each, timestamp=1)
    assert join.report().units.links == 30_000
    used = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert used <= 40 * 30_000


@pytest.mark.parametrize(("unnamed", "codes"), [(1, []), (2, ["unnamed_actions"])])
def test_actions_that_name_no_unit_earn_a_hint_that_blocks_nothing(unnamed, codes):
    join = joined()
    for each in range(10):
        join.expose(each, "a", timestamp=0)
        join.action(None if each < unnamed else each, {"reward": 1}, timestamp=1)
    report = join.report()
    assert ([each.code for each in report.warnings], report.decision.blocked_by) == (codes, [])
    assert all("alias" in each.message for each in report.warnings)


def test_a_dotted_path_reaches_into_a_list_of_typed_values():
    metrics = {"spent": {"when": {"params.kind": "sale"}, "value": "params.value"}}
    join = UnitJoin(Experiment(["a", "b"], 9, split="even", metrics=metrics), reward_window=9)
    join.expose(1, "a", timestamp=0)
    params = [
        {"key": "value", "value": {"string_value": None, "double_value": 7.0}},
        {"key": "kind", "value": {"string_value": "sale"}},
    ]
    join.action(1, {"params": params}, timestamp=1)
    assert totals(join) == [7, 0]
