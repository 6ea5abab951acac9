"""Contextual values, named policies and segments."""

import numpy as np
import pandas as pd
import pytest

from streaming_ci import Experiment, InvalidDesign, InvalidEvent, RewardJoin
from tests import oracles
from tests.support import assert_close, random_log, rng_for, seeds

LENGTH, THIRDS = 600, [1 / 3] * 3
CONTEXT = {"contextual": True, "policies": ["pick", "blend"], "segments": True}


def context_for(rng):
    policies = {"pick": rng.integers(0, 3, LENGTH), "blend": rng.dirichlet([1] * 3, LENGTH)}
    return policies, rng.choice(["new", "old"], LENGTH)


def codes(experiment):
    return [each.code for each in experiment.report().warnings]


@seeds(3)
@pytest.mark.parametrize("predicted", [False, True])
def test_every_target_follows_its_formula(seed, predicted):
    rng = rng_for(seed)
    log, (policies, segments) = random_log(rng, LENGTH), context_for(rng)
    predictions = 0.5 * log[1][:, None] + rng.normal(size=(LENGTH, 3)) if predicted else None
    experiment = Experiment(range(3), LENGTH, **CONTEXT)
    experiment.update_many(*log, predictions=predictions, policies=policies, segments=segments)
    report, arms = experiment.report(), np.eye(3)
    targets = [(report.arms[arm], arms[arm], None) for arm in range(3)]
    targets += [
        (experiment.compare(*pair), arms[pair[0]] - arms[pair[1]], None)
        for pair in ((2, 0), (1, 2))
    ]
    targets += [(experiment.contrast(0, 1), arms[0] - arms[1], None)]
    for row, shares in zip(
        report.policies, (arms[policies["pick"]], policies["blend"]), strict=True
    ):
        targets += [(row, shares, None), (row.versus_logged, shares - log[2], None)]
        assert row.pulls == round(shares[np.arange(LENGTH), log[0]].sum())
    for row in report.segments:
        targets += [(row.comparisons[1], arms[2] - arms[0], segments == row.segment)]
        assert row.events == np.sum(segments == row.segment)
    for row, coefficients, within in targets:
        wanted = oracles.policy_value(*log, coefficients, predictions, within)
        assert (row.estimate, row.stderr) == pytest.approx(wanted, rel=1e-9)


@pytest.mark.parametrize("chosen_only", [False, True])
@pytest.mark.parametrize("bounds", [None, (-9, 9)])
def test_cuts_restarts_joins_and_an_added_arm_change_nothing(chosen_only, bounds):
    rng = rng_for(0)
    (arms, rewards, vectors), (policies, segments) = random_log(rng, LENGTH), context_for(rng)
    logged = vectors[np.arange(LENGTH), arms] if chosen_only else vectors
    whole, cut = (Experiment(range(3), LENGTH, reward_bounds=bounds, **CONTEXT) for _ in range(2))
    whole.update_many(arms, rewards, logged, policies=policies, segments=segments)
    join = RewardJoin(cut, reward_window="1h", default_reward=0)
    for step in range(LENGTH):
        choices = {name: each[step] for name, each in policies.items()}
        join.assign(step, arms[step], logged[step], policies=choices, segment=segments[step])
        if step >= 50:
            join.reward(step - 50, rewards[step - 50])
        if step % 97 == 0:
            join = RewardJoin.from_json(join.to_json())
    if not chosen_only:
        for each in (whole, join.experiment):
            each.add_arm(3)
    for step in range(LENGTH - 50, LENGTH):
        join.reward(step, rewards[step])
    assert_close(join.report().to_dict(), whole.report().to_dict())


def test_a_constant_added_to_every_reward_moves_values_and_nothing_else():
    rng, found = rng_for(0), []
    (arms, rewards, vectors), (policies, segments) = random_log(rng, LENGTH), context_for(rng)
    for shift in (0, 1e6):
        experiment = Experiment(range(3), LENGTH, **CONTEXT)
        experiment.update_many(arms, rewards + shift, vectors, policies=policies, segments=segments)
        (policy, _), arm = experiment.report().policies, experiment.report().arms[1]
        values = [policy.upper, policy.anytime_lower, arm.lower]
        found.append([*np.subtract(values, shift), policy.versus_logged.upper])
    assert found[0] == pytest.approx(found[1], abs=1e-6)


def test_the_policy_that_ran_is_no_different_from_itself():
    arms, rewards, vectors = random_log(rng_for(0), LENGTH)
    experiment = Experiment(range(3), LENGTH, policies=["same"], contextual=False)
    experiment.update_many(arms, rewards, vectors, policies={"same": pd.DataFrame(vectors)})
    (policy,) = experiment.report().policies
    assert policy.versus_logged.estimate == pytest.approx(0, abs=1e-12)
    assert (policy.versus_logged.verdict, round(policy.support, 2)) == ("undecided", 1)
    assert list(experiment.report().to_frame("policies")["name"]) == ["same"]


def test_what_the_log_cannot_speak_for_gets_a_warning_and_no_interval():
    experiment, rng = (
        Experiment(range(3), 400, contextual=True, policies=["any", "safe"]),
        rng_for(0),
    )
    for step in range(400):
        size = 2 + step % 2  # only every other unit can be given arm 2
        vector = dict.fromkeys(range(size), 1 / size)
        experiment.update(
            rng.integers(size), rng.random(), vector, policies={"any": 2, "safe": size - 1}
        )
    report = experiment.report()
    rows = *report.policies, report.arms[2], *report.comparisons
    assert [row.lower is None and row.anytime_lower is None for row in rows] == [1, 0, 1, 0, 1]
    warned = [each for each in report.warnings if each.code == "unsupported_policy"]
    assert [(each.arm, "'any'" in each.message) for each in warned] == [("2", False), (None, True)]
    assert report.decision.winner is None


@pytest.mark.parametrize(
    ("policies", "segment", "cause"),
    [
        ({"pick": 7, "blend": 0}, "new", "policy 'pick': unknown arm 7"),
        ({"pick": 0, "blend": {0: 0.5, 7: 0.5}}, "new", "policy 'blend': unknown arm 7"),
        ({"pick": 0}, "new", "policy 'blend' is missing"),
        (None, "new", "policy 'pick', 'blend' is missing"),
        (
            {"pick": 0, "blend": [0.5, 0.2, 0.2]},
            "new",
            "policy 'blend': its probabilities sum to 0.9",
        ),
        ({"pick": 0, "blend": [1.5, -0.5, 0]}, "new", "must be at least 0"),
        ({"pick": 0, "blend": 0, "blent": 0}, "new", "unknown policy 'blent'"),
        ({"pick": 0, "blend": 0}, "new", "segment 'new' is one too many: the limit is 100"),
        ({"pick": 0, "blend": 0}, ["new"], "segment must be"),
    ],
)
def test_a_bad_event_is_refused_by_name_and_leaves_the_state_whole(policies, segment, cause):
    experiment, count = Experiment(range(3), LENGTH, **CONTEXT), 100 if "100" in cause else 5
    for known in range(count):
        experiment.update(0, 1, THIRDS, policies={"pick": 0, "blend": 1}, segment=known)
    before = experiment.to_json()
    with pytest.raises(InvalidEvent, match=cause):
        experiment.update(0, 1, THIRDS, policies=policies, segment=segment)
    columns = policies and {name: [each] for name, each in policies.items()}
    with pytest.raises(InvalidEvent, match=cause):
        experiment.update_many([0], [1], [THIRDS], policies=columns, segments=[segment])
    assert experiment.to_json() == before
    assert len(experiment.report().to_frame("segments")) == 2 * count


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"contextual": "yes"}, "must be true or false"),
        ({"contextual": True, "weights": "constant"}, "leave out estimator and weights"),
        ({"policies": "new"}, "must be a list of names"),
        ({"policies": ["new", "new"]}, "different names"),
        ({"segments": True, "estimator": "ipw"}, "no policies and no segments"),
    ],
)
def test_a_bad_setting_is_refused_by_name(settings, cause):
    with pytest.raises(InvalidDesign, match=cause):
        Experiment(range(3), LENGTH, **settings)


def test_the_warning_asks_for_an_answer_and_goes_once_it_has_one():
    experiment = Experiment(range(3), LENGTH)
    experiment.update_many(*random_log(rng_for(0), LENGTH, concentration=0.3))
    assert "contextual_propensities" in experiment.report().decision.blocked_by
    with pytest.raises(InvalidDesign, match="start a new experiment"):
        experiment.contextual = True
    experiment.contextual = False
    assert "contextual_propensities" not in codes(Experiment.from_json(experiment.to_json()))


def test_a_plain_log_of_the_chosen_probability_keeps_its_values_and_gains_comparisons():
    arms, rewards, vectors = random_log(rng_for(0), LENGTH, concentration=20)
    method = {"estimator": "weighted_average", "weights": "constant"}
    chosen, full, contextual = (
        Experiment(range(3), LENGTH, **each) for each in (method, method, {"contextual": True})
    )
    for each in (chosen, contextual):
        each.update_many(arms, rewards, vectors[np.arange(LENGTH), arms])
    full.update_many(arms, rewards, vectors)
    assert chosen.report().arms == full.report().arms
    assert (
        Experiment.from_json(chosen.to_json()).report().comparisons
        == contextual.report().comparisons
    )
    assert (chosen.report().decision.leader, full.report().decision) == ("2", None)


def even_log(experiment, length, size, **more):
    """Over the first `size` arms, where a later arm earns more."""
    rng = rng_for(experiment.step)
    arms = rng.integers(size, size=length)
    vector = [1 / size] * size + [0] * (len(experiment.arms) - size)
    experiment.update_many(arms, arms + rng.random(length), [vector] * length, **more)


def test_a_seventeenth_arm_leaves_the_comparisons_as_they_were():
    experiment = Experiment(range(16), 9000, contextual=True, baseline=5)
    even_log(experiment, 2000, 16)
    before = [experiment.compare(arm).estimate for arm in (0, 9)]
    experiment.add_arm(16)
    assert (
        [experiment.compare(arm).estimate for arm in (0, 9)]
        == before
        == pytest.approx([-5, 4], abs=0.2)
    )


def test_an_arm_that_joins_late_is_said_to_be_of_its_own_period():
    experiment = Experiment(range(3), 2000, contextual=True)
    even_log(experiment, 1000, 2), even_log(experiment, 1000, 3)
    assert [(each.code, each.arm) for each in experiment.report().warnings] == [
        ("partial_period", "2")
    ]


def test_an_arm_that_is_masked_in_one_segment_is_compared_in_the_other():
    experiment = Experiment(range(3), 9000, contextual=True, segments=True)
    for _ in range(12):
        even_log(experiment, 300, 3, segments=["us"] * 300)
        even_log(experiment, 20, 2, segments=pd.array(["eu"] * 19 + [None], "string"))
    report = experiment.report()
    found = [each.comparisons[1].estimate for each in (report, *report.segments)]
    assert found == [None, None, pytest.approx(2, abs=0.1)]
