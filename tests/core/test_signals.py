"""An exception from a signal's handler costs no accepted event, and counts none twice."""

import contextlib
import copy
import dataclasses
import functools
import itertools
import json
import os
import signal
import subprocess
import sys
from collections.abc import Callable
from operator import methodcaller as call
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from river import bandit, dummy, stats

from streaming_ci import (
    AverageDerivative,
    DirectContrast,
    Experiment,
    RewardJoin,
    UnitJoin,
    two_point_rate,
)
from streaming_ci._base.atomic import at_once
from streaming_ci.river import FlooredPolicy
from tests.core.interrupting import (
    Interrupt,
    at_point,
    interrupt,
    one_for_each_line,
    points_of,
    takes_state,
)
from tests.support import assert_close, rng_for

pytestmark = pytest.mark.timeout(300, method="thread")
needs_timers = pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="it needs POSIX")

EVEN = [0.5, 0.5]


def final_report(target):
    if hasattr(target, "advance"):
        target.advance(10**6)
    return target.report().to_dict()


class Scenario(NamedTuple):
    make: Callable
    calls: list[Callable]
    result: Callable = final_report


def experiment_alone(weights=None):
    calls = [
        call("update", "a", 1.0, EVEN),
        call("update", "b", 2.0, EVEN),
        call("estimate", "a"),
        call("update", "a", 4.0, EVEN),
        call("update_many", ["b", "a"], [8.0, 16.0], [EVEN, EVEN]),
        call("update", "b", 32.0, EVEN),
        call("add_arm", "c"),
        call("update", "a", 64.0, EVEN),
        call("estimate", "b"),
    ]
    return Scenario(lambda: Experiment(["a", "b"], 99, weights=weights), calls)


def join_by_id(weights=None):
    def make():
        experiment = Experiment(["a", "b"], 99, weights=weights)
        return RewardJoin(experiment, reward_window=10, default_reward=0.5, id_memory=3)

    calls = [
        call("observe", "a", 1.0, EVEN, id="seen", timestamp=0),
        call("reward", "early", 2.0, timestamp=0),
        call("reward", "early", 3.0, timestamp=0),
        call("reward", "stray", 4.0, timestamp=0),
        call("assign", "first", "b", EVEN, timestamp=1),
        call("assign", "early", "a", EVEN, timestamp=2),
        call("observe", "b", 8.0, EVEN, id="behind", timestamp=3),
        call("assign", "silent", "b", EVEN, timestamp=4),
        call("reward", "first", 16.0, timestamp=5),
        call("assign", "behind", "a", EVEN, timestamp=5),
        call("reward", "first", 32.0, timestamp=6),
        call("advance", 20),
        call("reward", "silent", 64.0, timestamp=21),
        lambda join: join.experiment.estimate("a"),
        call("assign", "dated", "a", EVEN, timestamp=22),
        call("reward", "dated", 128.0, timestamp="1970-01-01"),
    ]
    return Scenario(make, calls)


def join_by_unit(weights=None):
    def make():
        metrics = {"spent": {"value": "amount", "history": 10_000}}
        return UnitJoin(
            Experiment(["a", "b"], 99, metrics=metrics, weights=weights), reward_window=10
        )

    def spends(unit, amount, timestamp, **more):
        return call("action", unit, {"amount": amount}, timestamp=timestamp, **more)

    def read(join):
        return join.experiment.step

    if weights is not None:  # every call is then a batch of its own
        calls = [call("expose", 1, "a", EVEN, timestamp=0), spends(1, 2, 1), call("advance", 20)]
        return Scenario(make, calls)
    calls = [
        # The outsider's actions go into its history in two batches, as do a unit's into its window.
        spends("later", 1, 0),
        spends("later", 2, 3997),
        call("expose", "one", "a", EVEN, timestamp=7595),
        call("expose", "two", "b", EVEN, timestamp=7596),
        spends("one", 4, 7597, id="order"),
        read,
        # An interrupted call may take its event and not move the clock, so move it outright.
        call("advance", 7598),
        spends("one", 8, 7598),
        spends("one", 4, 7598, id="order"),
        call("link", "two", "login", timestamp=7599),
        spends("login", 16, 7600, id="another"),
        call("action", "two", {}, timestamp=7602),
        call("expose", "two", "a", EVEN, timestamp=7603),
        call("expose", "later", "b", EVEN, timestamp=7604),
        spends("later", 32, 7605),
        call("advance", 7610),
        read,
    ]

    def result(join):
        # The report shows little of a history until many units have one.
        return [json.loads(join.to_json())["matcher"]["history"], final_report(join)]

    return Scenario(make, calls, result)


class Shop:
    """Rewards the pulls that it was given. Each is drawn by a seed of its own."""

    def __init__(self):
        self.policy = FlooredPolicy(
            bandit.RandomPolicy(),
            Experiment(["a", "b"], 99),
            reward_window=10,
            default_reward=0.5,
            regressor=Constant(),
        )
        self.pulls = {}

    def pull(self, visitor):
        self.policy._drawing.random.seed(visitor)
        self.pulls[visitor] = self.policy.pull({"x": 1}, timestamp=visitor)

    def reward(self, visitor, reward):
        if visitor in self.pulls:
            self.policy.reward(self.pulls[visitor].id, reward, timestamp=5)


class Constant(dummy.StatisticRegressor):
    def __init__(self):
        super().__init__(stats.Mean())

    def learn_one(self, x, y):
        pass


def river_policy():
    calls = [
        call("pull", 0),
        call("pull", 1),
        call("reward", 1, 1.0),
        call("pull", 2),
        call("reward", 0, 2.0),
        call("pull", 3),
        call("pull", 4),
        call("reward", 3, 4.0),
        call("reward", 4, 8.0),
        lambda shop: shop.policy.advance(20),
    ]
    return Scenario(Shop, calls, lambda shop: final_report(shop.policy))


def estimate_of(target):
    return [target.step, dataclasses.asdict(target.estimate())]


def direct_contrast():
    calls = [call("update", "ab"[step % 2], 2.0**step, EVEN) for step in range(6)]
    return Scenario(
        lambda: DirectContrast(["a", "b"], 9, arm="b", baseline="a"), calls, estimate_of
    )


def average_derivative():
    def density(doses):
        return np.exp(-(doses**2) / 2) / np.sqrt(2 * np.pi)

    batches = rng_for(0).normal(size=(3, 12))
    calls = [call("update_many", doses, np.exp(doses), density) for doses in batches]
    saved = AverageDerivative(99, target=density, support=(-6, 6))
    return Scenario(lambda: copy.deepcopy(saved), calls, estimate_of)


SCENARIOS = {
    "experiment": experiment_alone(),
    "experiment with a user's rate": experiment_alone(two_point_rate),
    "by id": join_by_id(),
    "by id with a user's rate": join_by_id(two_point_rate),
    "by unit": join_by_unit(),
    "by unit with a user's rate": join_by_unit(two_point_rate),
    "river": river_policy(),
    "direct contrast": direct_contrast(),
    "average derivative": average_derivative(),
}


def after(target, calls):
    for each in calls:
        each(target)
    return target


@functools.cache
def uninterrupted(name, without=None):
    scenario = SCENARIOS[name]
    calls = [each for number, each in enumerate(scenario.calls) if number != without]
    return scenario.result(after(scenario.make(), calls))


def is_close(found, wanted):
    try:
        assert_close(found, wanted)
    except AssertionError:
        return False
    return True


def assert_whole_or_not_at_all(name, point, target):
    found = SCENARIOS[name].result(target)
    if not is_close(found, uninterrupted(name, without=point.call)):
        assert_close(found, uninterrupted(name), path=str(point))


def points_in(name, full, share=1.0):
    """Each line where state is taken, and a sample of the rest. With --full, each of each call."""
    scenario, rng = SCENARIOS[name], rng_for(0)
    uninterrupted(name)  # which fills the caches, so that later runs pass the same points
    points = points_of(scenario.make(), scenario.calls)
    assert len(points) > 100
    if full:
        by_call = itertools.groupby(points, lambda point: point.call)
        return [point for _, visits in by_call for point in one_for_each_line(visits, rng)]
    if "user's rate" in name:  # most of its lines are those of the scenario without one
        share /= 4
    return [
        point
        for point in one_for_each_line(points, rng)
        if rng.random() < (share if takes_state(point.file) else share / 12)
    ]


def holds_a_lock(target):
    target = getattr(target, "policy", target)
    return hasattr(target, "_buffer") and target._buffer._lock.among_threads._is_owned()


@pytest.mark.parametrize("name", SCENARIOS)
def test_a_call_that_is_interrupted_at_any_line_goes_through_whole_or_not_at_all(name, full):
    make, calls, _ = SCENARIOS[name]
    for point in points_in(name, full):
        target = after(make(), calls[: point.call])
        with pytest.raises(Interrupt), at_point(point.count, interrupt):
            calls[point.call](target)
        assert not holds_a_lock(target), point
        if "advance" in repr(calls[point.call]):  # it has no event, and may stop part of the way
            calls[point.call](target)
        assert_whole_or_not_at_all(name, point, after(target, calls[point.call + 1 :]))


@pytest.mark.parametrize("name", ["experiment", "by id", "by unit"])
def test_a_reading_that_is_interrupted_again_and_again_changes_nothing(name):
    make, calls, result = SCENARIOS[name]
    target, rng = after(make(), calls[:-1]), rng_for(0)
    experiment = getattr(target, "experiment", target)
    interrupts = 0
    for longest in itertools.count(1):
        with contextlib.suppress(Interrupt):
            # By turns far into the work, and early in what clears up after that.
            count = 5 * longest if longest % 2 else rng.integers(40)
            with at_point(count, interrupt):
                experiment.estimate("a")
            break
        interrupts += 1
    assert interrupts > 5
    assert_close(result(after(target, calls[-1:])), uninterrupted(name))


@pytest.mark.parametrize("name", ["experiment", "by id", "by unit"])
def test_a_handler_may_read_and_save_in_the_middle_of_a_call(name, full):
    make, calls, _ = SCENARIOS[name]
    for point in points_in(name, full, share=0.3):
        target, seen = after(make(), calls[: point.call]), []

        def handler(target=target, seen=seen):
            seen += target.report(), target.to_json()

        with at_point(point.count, handler):
            calls[point.call](target)
        assert_whole_or_not_at_all(
            name, point._replace(call=None), after(target, calls[point.call + 1 :])
        )
        reopened = type(target).from_json(seen[1])
        if "advance" in repr(calls[point.call]):
            calls[point.call](reopened)
        assert_whole_or_not_at_all(name, point, after(reopened, calls[point.call + 1 :]))


def test_a_handler_that_saves_the_experiment_alone_has_the_units_that_were_queued():
    def new_join():
        join = UnitJoin(Experiment(["a", "b"], 99), reward_window=1)
        for unit in range(20):
            join.expose(unit, "a", EVEN, timestamp=unit)
        return join

    exposure = call("expose", 20, "a", EVEN, timestamp=20)
    for point in one_for_each_line(points_of(new_join(), [exposure]), rng_for(0)):
        join, seen = new_join(), []

        def handler(join=join, seen=seen):
            seen += Experiment.from_json(join.experiment.to_json()), join.report()

        with at_point(point.count, handler):
            exposure(join)
        assert seen[0].step == seen[1].step >= 17
        assert seen[1].step + seen[1].counts.pending in (20, 21)


def test_what_a_handler_saves_has_the_event_that_it_has_just_given():
    def new_join():
        return RewardJoin(Experiment(["a", "b"], 9), reward_window=10, default_reward=0)

    first = call("observe", "a", 1, EVEN, timestamp=0)
    for point in one_for_each_line(points_of(new_join(), [first]), rng_for(0)):
        join, seen = new_join(), []

        def handler(join=join, seen=seen):
            join.observe("b", 5, EVEN, timestamp=0)
            seen.append(RewardJoin.from_json(join.to_json()))
            seen.append(Experiment.from_json(join.experiment.to_json()))

        with at_point(point.count, handler):
            first(join)
        assert [each.report().arms[1].pulls for each in (*seen, join)] == [1, 1, 1]


def test_writes_at_once_have_no_point_between_them():
    def write(made):
        at_once(((made.append, 1), (made.append, 2)))

    points = points_of([], [write])
    assert points
    for point in points:
        made = []
        with pytest.raises(Interrupt), at_point(point.count, interrupt):
            write(made)
        assert made in ([], [1, 2])


def test_an_event_from_a_handler_counts_wherever_the_signal_comes():
    def new_join():
        return RewardJoin(Experiment(["a", "b"], 9), reward_window=10, default_reward=0)

    first = call("observe", "a", 1, EVEN, timestamp=0)
    for point in one_for_each_line(points_of(new_join(), [first]), rng_for(0)):
        join = new_join()
        with at_point(point.count, functools.partial(join.observe, "b", 5, EVEN, timestamp=0)):
            first(join)
        assert [(row.pulls, row.sample_mean) for row in join.report().arms] == [(1, 1), (1, 5)]


def test_a_handler_cannot_pull_in_the_middle_of_a_change():
    policy = FlooredPolicy(bandit.EpsilonGreedy(0.5), Experiment(["a", "b"], 9))
    pull = policy.pull()
    with pytest.raises(RuntimeError, match="signal's handler"), at_point(30, policy.pull):
        policy.reward(pull.id, 1)


def test_a_pull_that_raises_holds_up_no_later_one():
    def new_policy():
        return FlooredPolicy(bandit.EpsilonGreedy(0.5), Experiment(["a", "b"], 9))

    for point in one_for_each_line(points_of(new_policy(), [call("pull")]), rng_for(0)):
        policy = new_policy()
        with pytest.raises(Interrupt), at_point(point.count, interrupt):
            policy.pull()
        policy.reward(policy.pull().id, 1)
        assert (policy.experiment.step, policy._policy.epsilon) == (1, 0.5), point


def test_a_second_interrupt_leaves_a_pull_to_take_the_default_at_worst():
    last = points_of(Shop(), [call("pull", 0)])[-1]
    steps = set()
    for count in range(25):
        shop, events = Shop(), itertools.count()

        def again(frame, event, _, events=events, count=count):
            is_ours = frame.f_globals["__name__"].startswith("streaming_ci")
            if is_ours and event in ("call", "c_return") and next(events) == count:
                raise Interrupt

        def first(again=again):
            sys.setprofile(again)  # a tracer is removed once it has raised
            raise Interrupt

        with pytest.raises(Interrupt), at_point(last.count, first):
            shop.pull(0)
        sys.setprofile(None)
        assert not holds_a_lock(shop)
        report = final_report(after(shop, [call("pull", 1), call("reward", 1, 1.0)]).policy)
        assert report["step"] - report["counts"]["defaulted"] == 1
        assert report["counts"]["duplicate"] == 0
        steps.add(report["step"])
    assert steps == {1, 2}


@contextlib.contextmanager
def handling(number, handler):
    before = signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, before)


@needs_timers
def test_a_timeout_inside_a_river_policy_is_not_taken_for_its_fault():
    class Slow(bandit.RandomPolicy):
        def update(self, *arguments):
            if self is slow:  # and not the copy that it is tried on
                signal.raise_signal(signal.SIGUSR1)

    def handler(*_):
        raise TimeoutError

    slow = Slow()
    policy = FlooredPolicy(slow, Experiment(["a", "b"], 9))
    with handling(signal.SIGUSR1, handler), pytest.raises(TimeoutError):
        policy.reward(policy.pull().id, 1)
    policy.advance()
    assert policy.experiment.step == 1


@needs_timers
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_the_hosts_handlers_stay_in_place_during_a_call_and_in_a_child_forked_then():
    def handlers():
        return [signal.getsignal(number) for number in sorted(signal.valid_signals())]

    def rate(*arguments):
        if is_running:
            if not (child := os.fork()):
                os._exit(handlers() != before)
            seen.append((handlers() == before, os.waitpid(child, 0)[1]))
        return two_point_rate(*arguments)

    before, seen, is_running = handlers(), [], False
    join = RewardJoin(Experiment(["a", "b"], 9, weights=rate), reward_window=1, default_reward=0)
    is_running = True
    join.observe("a", 1, EVEN)
    assert set(seen) == {(True, 0)}
    assert handlers() == before


@needs_timers
@pytest.mark.parametrize("mode", ["threads", "gevent"])
def test_under_real_timeouts_every_accepted_event_counts_once(mode):
    script = Path(__file__).with_name("under_timeouts.py")
    ran = subprocess.run(
        [sys.executable, "-P", script, mode], capture_output=True, text=True, timeout=200
    )
    assert ran.returncode == 0, ran.stderr
    results = json.loads(ran.stdout)
    assert len(results) == 5
    for name, (accepted, counted, timeouts) in results.items():
        assert counted == accepted > 0, name
        assert timeouts >= 40 or name == "giving_way", name
