"""A flag over a config means what the same setting means when the config has it."""

import inspect
import json

import pandas as pd
import pytest

from streaming_ci._design import SETTINGS
from streaming_ci.connectors._config import JOIN_SETTINGS
from streaming_ci.connectors.cli._analyze import analyze as analyze_command
from tests.connectors.kafka.kit import toml
from tests.support import command, rng_for

ROWS = 120
PLAIN = {"arms": ["a", "b"], "horizon": ROWS}
WINDOW = {"reward_window": "1h", "default_reward": 0}
# A config's table, and the settings to give over it.
CASES = [
    ({}, {"arms": ["b", "a"]}),
    ({"split": "even"}, {"arms": ["a", "b", "c"]}),
    ({}, {"horizon": 100}),
    ({"horizon": None}, {"horizon": 100}),
    ({}, {"baseline": "b"}),
    ({"baseline": "c"}, {"baseline": "b"}),
    ({}, {"level": 0.8}),
    ({}, {"floor_decay": 0.3}),
    ({}, {"reward_bounds": [0, 2]}),
    ({"metrics": {"reward": {"cap": 1}}}, {"reward_bounds": [-1, 1]}),
    ({}, {"estimator": "sample_mean"}),
    ({"weights": "constant"}, {"estimator": "ipw"}),
    ({"estimator": "sample_mean"}, {"estimator": "aipw"}),
    ({"prior_mean": 0}, {"estimator": "w_decorrelation", "ridge": 2}),
    ({"estimator": "w_decorrelation"}, {"ridge": 2}),
    ({}, {"weights": "constant"}),
    ({}, {"prior_mean": 0.5}),
    ({}, {"interval": "wilson"}),
    ({}, {"goal": "minimize"}),
    ({"goal": "minimize", "metrics": {"reward": {}}}, {"goal": "maximize"}),
    ({}, {"tolerance": 0.1}),
    ({"min_duration": "7d"}, {"min_duration": "1m"}),
    ({}, {"contextual": True}),
    ({"interval": "normal"}, {"contextual": True}),
    ({"contextual": True, "prior_mean": 0.5}, {"contextual": False}),
    ({}, {"policies": ["always_a"]}),
    ({"policies": ["always_a"]}, {"policies": []}),
    ({}, {"segments": True}),
    ({"segments": True}, {"segments": False}),
    ({}, {"covariates": ["before"]}),
    ({"covariates": ["before"]}, {"covariates": []}),
    ({}, {"split": "even"}),
    ({"floor_decay": 0.7}, {"split": "even"}),
    ({"split": "even"}, {"split": {"a": 60, "b": 40}}),
    ({}, WINDOW),
    (WINDOW, {"reward_window": "1m"}),
    (WINDOW, {"default_reward": 1}),
    ({}, {"id_memory": 5}),
    (WINDOW, {"unit": "user"}),
    ({"unit": "user"}, {"reward_window": "1d"}),
    ({"reward_window": "1d", "metrics": {"reward": {"when": {"arm": "a"}}}}, {"unit": "user"}),
]


@pytest.fixture(scope="module")
def log():
    rng = rng_for(0)
    rows = pd.RangeIndex(ROWS)
    return pd.DataFrame(
        {
            "timestamp": 1_700_000_000 + 10 * rows,
            "id": rows,
            "user": rows // 2,
            "arm": rng.choice(["a", "b"], ROWS // 2).repeat(2),
            "reward": rng.integers(0, 2, ROWS),
            "before": rng.normal(size=ROWS),
            "segment": rng.choice(["x", "y"], ROWS),
            "policy_always_a": "a",
        }
    )


@pytest.fixture
def run(log, tmp_path):
    """Analyses the log, which has propensities unless the experiment has a split."""

    def run(table, *flags, rows=log, **tables):
        table = {key: value for key, value in (PLAIN | table).items() if value is not None}
        if "split" not in table and "--split" not in flags:
            rows = rows.assign(p_a=0.5, p_b=0.5)
        rows.to_csv(tmp_path / "log.csv", index=False)
        config = tmp_path / "config.toml"
        config.write_text(toml({"experiments": {"e": table}} | tables))
        return command("analyze", tmp_path / "log.csv", "--json", "--config", config, *flags)

    return run


def flags_of(settings):
    for name, value in settings.items():
        flag = name.replace("_", "-")
        if isinstance(value, bool):
            yield f"--{flag}" if value else f"--no-{flag}"
        elif isinstance(value, dict):
            yield from (f"--{flag}", ",".join(f"{key}={each}" for key, each in value.items()))
        elif isinstance(value, list):
            yield from (f"--{flag}", ",".join(map(str, value)))
        else:
            yield from (f"--{flag}", value)


def test_the_cases_have_every_flag_of_an_experiment():
    flags = inspect.signature(analyze_command).parameters.keys() & {*SETTINGS, *JOIN_SETTINGS}
    # With a config, --name picks an experiment.
    assert {name for _, settings in CASES for name in settings} == flags - {"name"}


@pytest.mark.parametrize(("table", "settings"), CASES, ids=json.dumps)
def test_a_flag_equals_the_setting_written_in_the_config(run, table, settings):
    flagged, written = run(table, *flags_of(settings)), run(table | settings)
    assert (flagged.report, flagged.err) == (written.report, written.err)
    assert written.report["step"] > 0


def test_a_split_keeps_the_floor_that_the_config_states(run):
    stated = run({"floor_decay": 0.7}, "--split", "even").report
    assert stated == run({}, "--split", "even", "--floor-decay", 0.7).report
    assert stated != run({}, "--split", "even").report


@pytest.mark.parametrize(
    ("table", "floor"), [({}, 0.7), ({"split": "even"}, 0.7), ({"floor_decay": 0.2}, 0.2)]
)
def test_period_weights_keep_a_bandits_floor_unless_the_config_states_one(
    run, tmp_path, table, floor
):
    (tmp_path / "weights.csv").write_text("start,a,b\n2023-01-01,50,50\n")
    flags = "--period-weights", tmp_path / "weights.csv"
    report = run(table, *flags).report
    assert report == run(table, *flags, "--floor-decay", floor).report
    assert report != run(table, *flags, "--floor-decay", 0).report


def test_a_flag_replaces_what_the_primary_metric_states(run):
    def table(**settings):
        metrics = {"reward": settings, "before": {"goal": "minimize"}}
        return {"metrics": metrics, "primary": "reward"}

    flags = "--goal", "maximize", "--reward-bounds", "0,3"
    flagged = run(table(goal="minimize", reward_bounds=[0, 1]), *flags)
    assert flagged.report == run(table(reward_bounds=[0, 3])).report


def test_a_default_reward_without_a_window_fills_empty_cells(run, log):
    gaps = log.assign(reward=log.reward.where(log.reward == 1))
    report = run({}, "--default-reward", 0, rows=gaps).report
    assert report["arms"] == run({}).report["arms"]
    assert report["counts"]["defaulted"] == (log.reward == 0).sum()


def test_a_source_may_rename_a_covariate_that_a_flag_leaves_out(run):
    sources = {"log": {"spend": "before"}}
    flagged = run({"covariates": ["spend"]}, "--covariates", "", sources=sources)
    assert flagged.report == run({}).report


def test_flags_go_only_over_the_experiment_that_is_named(run, log):
    experiments = {"e": PLAIN, "other": PLAIN | {"estimator": "ipw"}}
    rows = log.assign(experiment="e")
    named = run({}, "--contextual", "--name", "e", rows=rows, experiments=experiments)
    assert named.report == run({"contextual": True}).report
    to_both = run({}, "--contextual", rows=rows, experiments=experiments)
    assert to_both.refused("[experiments.other] with 'contextual' overridden", "own method")
