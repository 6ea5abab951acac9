"""Reports in which `test` is far ahead, with and without something that blocks them."""

import re

import numpy as np

from streaming_ci import Experiment
from streaming_ci._decision import caution
from streaming_ci._report import build_report
from tests.support import rng_for

ARMS = ["control", "test"]
LENGTH = 6000
# What a reader would take for a result.
RESULT = re.compile(
    r"\b(leads?|ahead|behind|undecided|held|breached|ship|out:|still in|contenders?|winner|beats"
    r"|next allocation|p-value|verdicts?|safe to act|excludes zero)(?!\w)",
    re.IGNORECASE,
)
RACE = re.compile(r"\b(race|bandit|allocation)\b", re.IGNORECASE)
GUARDED = {"metrics": {"sales": {}, "errors": {"goal": "minimize", "guardrail": 0.5}}}
KINDS = {
    "interim": {"horizon": 2 * LENGTH},
    "final": {},
    "guardrails": GUARDED | {"primary": "sales"},
    "policies and segments": {"contextual": True, "policies": ["all"], "segments": True},
    "contrasts alone": {"estimator": "weighted_average", "weights": "constant"},
    "many arms": {"arms": [*(f"arm {number}" for number in range(11)), "test"]},
}


def filled(drawn=None, arms=ARMS, horizon=LENGTH, **settings):
    """`drawn` has the shares that the arms really got. The last arm is the best."""
    rng, even = rng_for(0), np.full(len(arms), 1 / len(arms))
    experiment = Experiment(arms, horizon, **{"name": "checkout"} | settings)
    pulled = rng.choice(len(arms), LENGTH, p=even if drawn is None else drawn)
    rewards = rng.normal(1 + (pulled == len(arms) - 1))
    more = {}
    if "metrics" in settings:
        rewards = {"sales": rewards, "errors": rng.normal(size=LENGTH)}
    if "policies" in settings:
        more = {"policies": {"all": ["test"] * LENGTH}, "segments": rng.choice(["x", "y"], LENGTH)}
    vectors = None if "split" in settings else [even] * LENGTH
    experiment.update_many(np.take(arms, pulled), rewards, vectors, **more)
    return experiment


def blocked(experiment, *known):
    return build_report(experiment._buffer.read(), known=known or [caution("data_loss")])


def mismatched():
    return filled([0.55, 0.45], split="even", horizon=2 * LENGTH).report()


def too_early():
    return filled(split="even", horizon=2 * LENGTH, min_duration="7d").report()


def uneven(**settings):
    return filled([0.9, 0.1], split={"control": 90, "test": 10}, **settings).report()
