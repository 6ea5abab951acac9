"""Seeded properties that hold for every estimator."""

import json
import threading
from collections import deque

import numpy as np
import pytest

from streaming_ci import Experiment, InvalidEvent, two_point_rate
from streaming_ci._accumulator.estimators import _Weighted
from streaming_ci._accumulator.scans import running
from streaming_ci._design.settings import Design
from streaming_ci._events.columns import check_columns
from streaming_ci._events.rules import EventChecker
from tests.support import assert_close, random_log, rng_for, seeds

METHODS = [
    *({"weights": weights} for weights in ("two_point", "constant", "uniform")),
    {"prior_mean": 0.5},
    {"estimator": "ipw"},
    *({"estimator": "weighted_average", "weights": each} for each in ("two_point", "constant")),
    {"estimator": "sample_mean"},
    {"estimator": "w_decorrelation", "ridge": 5},
]
every_method = pytest.mark.parametrize("settings", METHODS, ids=str)


def report_of(log, horizon, **settings):
    experiment = Experiment(range(log[2].shape[1]), horizon, **settings)
    experiment.update_many(*log)
    return experiment.report()


@seeds(6)
@pytest.mark.parametrize("settings", [*METHODS, {"predicted": True}], ids=str)
def test_cuts_and_restores_change_nothing(settings, seed):
    rng, settings = rng_for(seed), dict(settings)
    length, size = (9000, 3) if seed == 0 else (int(rng.integers(5, 400)), int(rng.integers(2, 7)))
    arms, rewards, vectors = random_log(rng, length, size, binary=seed % 2, concentration=0.3)
    predictions = rng.random((length, size)) if settings.pop("predicted", False) else None
    horizon = length + int(rng.integers(-3, 3))
    settings["reward_bounds"] = (0, 1) if seed % 2 else None
    whole, cut = (Experiment(range(size), horizon, **settings) for _ in range(2))
    whole.update_many(arms, rewards, vectors, predictions=predictions)

    for part in np.split(np.arange(length), np.sort(rng.integers(0, length, 12))):
        some = [None] * len(part) if predictions is None else predictions[part]
        if rng.random() < 0.5:
            for index, forecast in zip(part, some, strict=True):
                cut.update(arms[index], rewards[index], vectors[index], predictions=forecast)
        else:
            some = None if predictions is None else some
            cut.update_many(arms[part], rewards[part], vectors[part], predictions=some)
        if rng.random() < 0.5:
            saved = cut.to_json()
            cut = Experiment.from_json(saved)
            assert cut.to_json() == saved
    assert_close(cut.report().to_dict(), whole.report().to_dict())


@pytest.mark.parametrize("length", [1, 2, 1999, 2000, 2001, 4002, 9999, 10_000])
@pytest.mark.parametrize("combine", [np.add, np.multiply])
def test_a_scan_in_pairs_equals_one_term_at_a_time(combine, length):
    values = rng_for(length).uniform(0.99, 1.01, (3, length + 1))
    wanted, state = combine.accumulate(values, axis=1), values[:, 0].copy()
    before = running(combine, state, np.r_[np.nan, values[:, 1:].ravel()])
    np.testing.assert_allclose(np.c_[before, state], wanted, rtol=1e-12)


@seeds(8)
@pytest.mark.parametrize("size", [2, 3, 17])
def test_every_form_of_an_event_gets_one_verdict_alone_and_in_a_batch(size, seed):
    rng, arms = rng_for(seed), [f"arm {index}" for index in range(size)]
    checker = EventChecker(Design(arms, 10, reward_bounds=(0, 1)))

    def outcome(check, *event):
        try:
            return check(*event)
        except InvalidEvent as error:
            return str(error).removeprefix("event at index 1: ")

    def in_a_batch(*event):
        fine = arms[0], 1.0, [1 / size] * size
        events = check_columns(checker, *zip(fine, event, fine, strict=True))
        return np.r_[events.rewards[1], events.arms[1], events.propensities[1]].tobytes()

    odd = [0.0, -1e-9, 1e-31, 1e-30, 1.0, 1.0005, np.nan, np.inf, np.float16(0), "0.5", None]
    for _ in range(200):
        vector = rng.dirichlet([rng.choice([0.01, 1])] * size) * rng.choice([1, 1.0009, 1.0011])
        values = vector.tolist()
        reward = [0, True, np.float32(0.5), 1.0, 2, "1", np.nan, np.complex128(1j)][rng.integers(8)]
        if rng.random() < 0.5:
            reward = 1.0
            values[rng.choice([vector.argmin(), vector.argmax()])] = odd[rng.integers(len(odd))]
        event = arms[rng.integers(size)], reward
        wanted = outcome(checker.row, *event, deque(values))  # a form that is read value by value
        prefixed = {f"p_{arm}": value for arm, value in zip(arms, values, strict=True)}
        for form in (values, tuple(values), dict(zip(arms, values, strict=True)), prefixed):
            assert outcome(checker.row, *event, form) == wanted
        assert outcome(in_a_batch, *event, values) == wanted


@seeds(8)
@pytest.mark.parametrize("weights", ["two_point", "constant"])
def test_the_weights_spend_all_the_variance(weights, seed, monkeypatch):
    spent, original = [], _Weighted.evaluation_weights

    def recording(self, block, pulls_needed=None):
        result = original(self, block, pulls_needed)
        spent.append((result**2 / block.propensities).sum(axis=1))
        return result

    monkeypatch.setattr(_Weighted, "evaluation_weights", recording)
    rng = rng_for(seed)
    length = int(rng.integers(3, 10)) if seed % 2 else int(rng.integers(100, 20_000))
    log = random_log(rng, length, 4, concentration=0.2)
    report_of(log, length, weights=weights, floor_decay=rng.random())
    started = np.isin(range(4), log[0][:-1])
    assert sum(spent) == pytest.approx(started * 1.0, abs=1e-10)


@seeds(5)
def test_a_huge_offset_moves_the_estimate_and_keeps_its_error(seed):
    arms, rewards, vectors = random_log(rng_for(seed), 5000)
    plain, moved = (report_of((arms, rewards + offset, vectors), 5000) for offset in (0, 1e9))
    for before, after in zip(plain.arms, moved.arms, strict=True):
        assert after.estimate - 1e9 == pytest.approx(before.estimate, abs=1e-6)
        assert after.stderr == pytest.approx(before.stderr, rel=1e-5)


@pytest.mark.parametrize("factor", [1e-12, -3.0, 1e12])
def test_scaling_rewards_scales_the_estimate_and_its_error(factor):
    arms, rewards, vectors = random_log(rng_for(0), 1000)
    plain, scaled = (report_of((arms, rewards * each, vectors), 1000) for each in (1, factor))
    for before, after in zip(plain.arms, scaled.arms, strict=True):
        assert after.estimate / factor == pytest.approx(before.estimate, rel=1e-9)
        assert after.stderr / abs(factor) == pytest.approx(before.stderr, rel=1e-9)


def test_one_arm_of_huge_rewards_costs_the_others_no_digits():
    arms, rewards, vectors = random_log(rng_for(0), 1000)
    plain = report_of((arms, rewards, vectors), 1000)
    mixed = report_of((arms, rewards + 1e15 * (arms == arms[0]), vectors), 1000)
    other = (arms[0] + 1) % 3
    assert mixed.arms[other] == plain.arms[other]


@seeds(3)
def test_the_rate_stays_between_the_constant_rate_and_one(seed):
    rng = rng_for(seed)
    for horizon in [1, 2, 10**12, *np.floor(10 ** rng.uniform(0, 12, 30))]:
        near_ends = np.r_[np.arange(1, 50), horizon - np.arange(50)]
        steps = np.r_[near_ends, np.ceil(rng.random(50) * horizon)].clip(1, horizon)
        propensities = np.array([0, 1e-30, rng.random(), 1 - 1e-16, 1])[:, None]
        for decay in (0.0, rng.random(), 1 - 1e-12):
            rates = two_point_rate(steps, horizon, propensities, decay)
            assert ((rates >= 0) & (rates <= 1)).all()
            assert (rates >= (1 - 1e-9) / (horizon - steps + 1)).all()
            assert (rates[:, steps == horizon] == 1).all()


@every_method
@seeds(6)
def test_events_at_the_limits_leave_everything_finite(settings, seed):
    rng = rng_for(seed)
    bounds = (-1e50, 1e50) if seed % 3 == 0 else None
    experiment = Experiment([0, 1], 40 if seed % 2 else 10**15, reward_bounds=bounds, **settings)
    for _ in range(40):
        arm, chosen = int(rng.integers(2)), rng.choice([1e-30, 0.5, 1.0])
        vector = np.roll([chosen, 1 - chosen or rng.choice([0, 5e-324, 1e-300])], arm)
        experiment.update(arm, rng.choice([1e50, -1e50, 0, 5e-324, 1e-160, 1]), vector)
        json.dumps(experiment.report().to_dict(), allow_nan=False)
    assert Experiment.from_json(experiment.to_json()).step == 40


@every_method
def test_the_state_does_not_grow(settings):
    def numbers(value):
        if isinstance(value, dict | list):
            return sum(map(numbers, value.values() if isinstance(value, dict) else value))
        return 1

    experiment, sizes = Experiment(range(3), 10**6, **settings), []
    for length in (10, 30_000):
        experiment.update_many(*random_log(rng_for(0), length))
        sizes.append(numbers(json.loads(experiment.to_json())))
    assert sizes[0] == sizes[1] < 250


def test_eight_threads_updating_and_reading_lose_no_event():
    experiment, failures = Experiment(range(8), 10**6, estimator="sample_mean"), []

    def work(arm):
        try:
            for step in range(6000):
                experiment.update(arm, step, [0.125] * 8)
                if step % 500 == 0:
                    experiment.update_many([arm], [2999.5], [[0.125] * 8])
                    report = experiment.report()
                    assert sum(row.pulls for row in report.arms) == report.step <= experiment.step
        except Exception as error:
            failures.append(error)

    threads = [threading.Thread(target=work, args=(arm,)) for arm in range(8)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert not failures
    for row in experiment.report().arms:
        assert (row.pulls, row.estimate) == (6012, pytest.approx(2999.5))


RATIO = {"sales": {}, "orders": {}, "basket": {"ratio": ["sales", "orders"]}}


@pytest.mark.parametrize(
    "settings",
    [
        *METHODS,
        {"contextual": True, "segments": True, "covariates": ["x"]},
        {"metrics": RATIO, "primary": "basket", "covariates": ["x"]},
    ],
    ids=str,
)
def test_a_state_that_was_read_is_not_changed_by_later_events(settings):
    experiment = Experiment(range(3), 400, **settings)
    for seed in range(2):
        state = experiment._buffer.read()
        before = state.save()
        arms, rewards, vectors = random_log(rng_for(seed), 200)
        experiment.update_many(
            arms,
            {"sales": rewards, "orders": rewards**2} if "metrics" in settings else rewards,
            vectors,
            covariates={"x": vectors[:, 0]} if "covariates" in settings else None,
        )
        assert state.save() == before != experiment._buffer.read().save()
