"""The join for units gives one result, wherever its batches are cut."""

import contextlib
import itertools
import json
import math
import struct

import msgspec
import numpy as np
import pytest

from streaming_ci import Experiment, InvalidDesign, UnitJoin, two_point_rate
from streaming_ci._base.atomic import at_once
from streaming_ci._decision import Counts
from streaming_ci._design import Design
from streaming_ci._events import checker_for
from streaming_ci._join import JoinRules, UnitMatcher
from streaming_ci._join.by_unit.digests import DigestIndex
from tests.support import rng_for, seeds

METRICS = {each: {"aggregate": each} for each in ("any", "first", "max")} | {"sum": {"cap": 2}}
WINDOW = 12


def unruly_calls(rng, length=400):
    """With late events, retries, bad values, an added arm, and a clock that may fall or rest."""
    for step in range(length):
        time = step // 2 - int(rng.integers(25) if rng.random() < 0.2 else 0)
        unit = f"u{step // 6 + rng.integers(-7, 7)}"
        if rng.random() < 0.9:
            yield "advance", step // 2 + int(rng.integers(-20, 9) if rng.random() < 0.05 else -3)
        if rng.random() < 0.35:
            row = [rng.integers(2), *rng.random(rng.choice([0, 2 + (step > 200)], p=[0.2, 0.8]))]
            yield "assign", unit, time, struct.pack(f"<{len(row)}d", *row)
        else:
            values = rng.choice(
                [math.nan, math.inf, rng.random(), 1.0], 4, p=[0.1, 0.05, 0.7, 0.15]
            )
            id = rng.choice([None, "a", "b", "c"])
            yield "reward", unit if rng.random() < 0.95 else "", time, values.tobytes(), id


def outcome(calls, cuts, interrupted=False):
    """If `interrupted`, the draft of each batch is given up once, at the last moment."""
    design, rows = Design(("a", "b"), 40, metrics=METRICS, primary="sum"), []

    attempts = itertools.count()

    def release(parts, along):
        if interrupted and next(attempts) % 2 == 0:
            raise KeyboardInterrupt
        for some, size in parts:
            rows.extend(some[at : at + size] for at in range(0, len(some), size))
        at_once(along)

    def made(counts):
        return UnitMatcher(JoinRules(WINDOW, unit="u"), checker_for(design), release, counts)

    matcher = made(Counts())
    for (method, *arguments), cut in zip(calls, cuts, strict=True):
        getattr(matcher, method)(*arguments)
        if cut:
            with contextlib.suppress(KeyboardInterrupt):
                matcher.settle()
            saved, matcher = msgspec.json.encode(matcher.save()), made(matcher.counts)
            matcher.load(msgspec.json.decode(saved))
    with contextlib.suppress(KeyboardInterrupt):
        matcher.settle()
    return matcher.save(), matcher.counts, rows


@seeds(1, long=4)
def test_neither_cuts_nor_restarts_nor_interrupts_change_anything(seed, monkeypatch):
    monkeypatch.setattr("streaming_ci._join.by_unit.outsiders.OUTSIDERS_ACTIONS", 6)
    monkeypatch.setattr("streaming_ci._join.by_unit.outsiders._LEAST_PATIENCE", 0)
    monkeypatch.setattr("streaming_ci._join.by_unit.admission.MAX_UNITS", 45)
    rng = rng_for(seed)
    calls = list(unruly_calls(rng))
    singly, *others = (outcome(calls, rng.random(len(calls)) < share) for share in (1, 0.03, 0))
    assert others == [singly, singly]
    assert outcome(calls, rng.random(len(calls)) < 0.05, interrupted=True) == singly
    assert singly[1].late and singly[1].duplicate and singly[1].beyond_horizon


@seeds(3)
def test_the_index_agrees_with_a_dict_as_it_grows(seed):
    rng, index, numbers = rng_for(seed), DigestIndex(), {}
    for size in rng.integers(0, 200, 40):
        # Many are alike, so that they collide and wrap around the table's end.
        wanted = (2**64 - 1) - rng.integers(0, 5000, size).astype(np.uint64)
        assert index.find(wanted).tolist() == [numbers.get(each, -1) for each in wanted.tolist()]
        new = [each for each in dict.fromkeys(wanted.tolist()) if each not in numbers]
        index.add(np.array(new, np.uint64))
        numbers |= {each: len(numbers) + at for at, each in enumerate(new)}


@pytest.mark.parametrize(
    "steps",
    [
        lambda experiment: experiment.step,
        lambda experiment: experiment.report().step,
        lambda experiment: Experiment.from_json(experiment.to_json()).step,
    ],
)
def test_the_experiment_is_never_behind_its_join(steps):
    experiment = Experiment(["a", "b"], 100)
    join = UnitJoin(experiment, reward_window=1)
    for unit in range(10):
        join.expose(unit, "a", [0.5, 0.5], timestamp=10 * unit)
        assert steps(experiment) == max(unit - 1, 0)


def test_units_from_before_and_after_an_added_arm_close_together():
    experiment = Experiment(["a", "b"], 100)
    join = UnitJoin(experiment, reward_window=1)
    for unit in range(6):
        if unit == 4:
            experiment.add_arm("c")
        join.expose(unit, *(("c", [0, 0.5, 0.5]) if unit >= 4 else ("a", [0.5, 0.5])), timestamp=0)
        join.action(unit, {"reward": unit}, timestamp=0)
    join.advance()
    assert [row.sample_mean for row in experiment.report().arms] == [1.5, None, 4.5]


def test_a_refusal_by_a_users_rate_reaches_a_feeding_call_and_loses_no_unit():
    refusals = [InvalidDesign("not now")]

    def rate(step, *rest):
        if refusals and step == 5:
            raise refusals.pop()
        return two_point_rate(step, *rest)

    join, refused = UnitJoin(Experiment(["a", "b"], 30, weights=rate), reward_window=1), []
    for unit in range(30):
        try:
            join.expose(unit, "ab"[unit % 2], [0.5, 0.5], timestamp=10 * unit)
        except InvalidDesign:
            refused.append(unit)
    join.advance()
    assert (refused, join.experiment.step) == ([6], 30)


def test_a_second_join_on_an_experiment_is_refused():
    join = UnitJoin(Experiment(["a", "b"], 30), reward_window=1)
    with pytest.raises(InvalidDesign, match="has a UnitJoin already"):
        UnitJoin(join.experiment, reward_window=1)


def test_later_exposures_close_windows_too():
    join = UnitJoin(Experiment(["a", "b"], 30), reward_window=10)
    for time in (100, 111, 112):
        join.expose("u", "a", [0.5, 0.5], timestamp=time)
    assert join.experiment.step == 1


@pytest.mark.parametrize("part", ["windows", "outsiders", "counts"])
def test_a_saved_join_that_lacks_any_column_is_refused(part):
    join = UnitJoin(Experiment(["a", "b"], 30), reward_window=10)
    join.expose("u", "a", [0.5, 0.5], timestamp=0)
    for unit in ("u", "outsider"):
        join.action(unit, {"reward": 1}, id=1, timestamp=0)
    columns = json.loads(join.to_json())["matcher"][part]
    for name in [name for name, cell in columns.items() if not isinstance(cell, int)]:
        if name == "closed_deadlines":  # of which there may be any number
            continue
        saved = json.loads(join.to_json())
        saved["matcher"][part][name] = type(columns[name])()
        with pytest.raises(InvalidDesign, match="cannot be opened"):
            UnitJoin.from_json(json.dumps(saved))
