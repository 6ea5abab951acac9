"""A plain A/B test on a worker: its estimates, a split that was off, and `min_duration`."""

import json

import numpy as np
import pytest
from scipy import stats

from streaming_ci.connectors._config.loading import load_config
from tests.support import rng_for

from .offline import OfflineWorker

START, HOUR = 1_772_323_200, 3600
SETTINGS = {"arms": ["a", "b"], "horizon": 1200, "split": "even"}


def observations(is_b, spacing=60):
    rewards = rng_for(1).normal(is_b, 1).tolist()
    return [
        {"arm": "ab"[arm], "reward": reward, "timestamp": START + step * spacing}
        for step, (arm, reward) in enumerate(zip(is_b.tolist(), rewards, strict=True))
    ]


def report_after_restarts(events, **settings):
    document = {"kafka": {"topics": ["events"]}, "experiments": {"test": SETTINGS | settings}}
    worker = OfflineWorker(load_config(document))
    for start in range(0, len(events), 350):
        worker.read([json.dumps(it).encode() for it in events[start : start + 350]], restart=True)
    return worker.drain()["test"]


def test_a_worker_gives_welchs_test():
    events = observations(rng_for(0).random(1200) < 0.5)
    report = report_after_restarts(events)
    rewards = ([each["reward"] for each in events if each["arm"] == arm] for arm in "ba")
    wanted = stats.ttest_ind(*rewards, equal_var=False).confidence_interval()
    (row,) = report["comparisons"]
    assert [row["lower"], row["upper"]] == pytest.approx([*wanted], rel=1e-9)
    assert (report["estimator"], report["decision"]["winner"]) == ("sample_mean", "b")


def test_a_split_that_was_off_stays_blocked_across_restarts():
    is_b = np.r_[np.arange(600) % 5 == 0, np.arange(600) % 5 != 0]
    report = report_after_restarts(observations(is_b))
    assert report["decision"]["blocked_by"] == ["propensity_mismatch"]
    assert report["arms"][0]["pulls"] == 600


@pytest.mark.parametrize(("spacing", "blocked_by"), [(60, ["min_duration"]), (HOUR, [])])
def test_min_duration_goes_by_the_events_own_times(spacing, blocked_by):
    events = observations(rng_for(0).random(1200) < 0.5, spacing)
    assert report_after_restarts(events, min_duration="7d")["decision"]["blocked_by"] == blocked_by


@pytest.mark.long
def test_min_duration_and_the_estimator_may_change_while_it_runs(kit):
    kit.topic()
    kit.produce(observations(rng_for(0).random(1000) < 0.5))

    def drained(**settings):
        return kit.drain(kit.config({"test": SETTINGS | settings}))["test"]

    assert drained(min_duration="7d")["decision"]["blocked_by"] == ["min_duration"]
    report = drained(min_duration="1h", estimator="aipw")
    assert (report["decision"]["winner"], report["estimator"]) == ("b", "aipw")
    assert [each["code"] for each in report["warnings"]] == ["settings_changed"]
