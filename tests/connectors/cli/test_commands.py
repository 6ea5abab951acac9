"""`demo`, `plan`, `simulate` and `study`."""

import json
import math
import re
import subprocess

import numpy as np
import pytest

from streaming_ci import Experiment, __version__
from tests.support import COMMAND, DATA, assert_close, read_log


def test_the_demo_prints_plain_reports_beside_the_truth(cli):
    outcome = cli("demo")
    assert outcome.code == 0
    assert "\x1b" not in outcome.out
    assert outcome.out.count("Next allocation") == outcome.out.count("(interim)") > 1
    last = [line for line in outcome.out.splitlines() if line.startswith("c  ")][-1]
    truth, estimate, lower, upper = map(float, re.findall(r"0\.\d+", last)[:4])
    assert abs(estimate - truth) < upper - lower
    assert "Ship c" in outcome.out


def test_plan_takes_a_rate_or_a_sample(cli, tmp_path):
    sample, quick = tmp_path / "past.csv", ["--effect", 0.2, "--floor-decays", "0"]
    sample.write_text("user,Spent\n" + "".join(f"u{n},{int(n % 4 == 0)}\n" for n in range(400)))
    by_rate = cli("plan", "--rate", 0.25, *quick, "--json").report
    assert (
        cli("plan", "--sample", sample, "--reward-column", "spent", *quick, "--json").report
        == by_rate
    )
    assert f" {by_rate['horizon']:,} " in cli("plan", "--rate", 0.25, *quick).out
    assert cli("plan", *quick).refused("--rate or --sample")
    assert cli("plan", "--sample", sample, *quick).refused("no column 'reward'", "'Spent'")
    sample.write_text("user,reward\nu1,3\nu2,\n")
    assert cli("plan", "--sample", sample, *quick).refused("line 3", "write 0")


def test_plan_puts_the_race_first_and_recommends_a_row_in_days(cli):
    arguments = ["plan", "--rate", 0.25, "--effect", 0.2, "--arms", 4, "--daily", 100]
    arguments += ["--floor-decays", "0", "--race"]
    race, even = map(json.loads, cli(*arguments, "--json").out.splitlines())
    assert (race["policy"], race["recommended"], even["recommended"]) == ("race", True, False)
    assert race["days"] == math.ceil(race["horizon"] / 100)
    assert race["reward_given_up"] < even["reward_given_up"]
    sentence = (
        f"Run the race, with a horizon of {race['horizon']:,} (reached on day {race['days']})"
    )
    assert sentence in cli(*arguments).out


def test_simulate_and_study_can_race(cli, tmp_path):
    race = ["--race", "--setting", "clicks", "--means", "0.1,0.3,0.5", "--horizon", 2000]
    cli("simulate", "-o", tmp_path / "log.csv", *race)
    _, arms, rewards, vectors = read_log(tmp_path / "log.csv")
    experiment = Experiment(list("abc"), 2000, reward_bounds=(0, 1))
    experiment.update_many(arms[:200], rewards[:200], vectors[:200])
    assert vectors[200] == vectors[399] == pytest.approx(list(experiment.allocation().values()))
    found = cli("study", *race, "--runs", 10, "--methods", "comparison", "--json").report
    assert found["decisions"]["best_wins"] == 1
    assert cli("simulate", "--race", "--setting", "contextual").refused("one mean for each arm")


def test_simulate_is_seeded_and_keeps_the_floor(cli, tmp_path):
    paths = [tmp_path / name for name in ("one.csv", "again.csv", "other.csv", "one.jsonl")]
    for path, seed in zip(paths, (1, 1, 2, 1), strict=True):
        cli("simulate", "-o", path, "--horizon", 500, "--seed", seed, "--setting", "high_signal")
    assert paths[0].read_text() == paths[1].read_text() != paths[2].read_text()
    assert_close(*(cli("analyze", paths[index], "--json").report for index in (0, 3)))
    vectors = np.array(read_log(paths[0])[3])
    floor = np.arange(1, 501) ** -0.7 / 3
    assert (vectors.min(axis=1) >= floor * (1 - 1e-12)).all()
    assert vectors[-1, 0] == pytest.approx(floor[-1])


@pytest.mark.long
def test_study_prints_each_method_with_its_errors(cli):
    arguments = ["study", "--setting", "clicks", "--runs", 20, "--horizon", 200, "--looks", 2]
    rows = list(map(json.loads, cli(*arguments, "--json").out.splitlines()))
    assert len(rows) == 9 * 5 + 2 * 2  # comparisons have no arms as targets
    first = rows[0]
    assert f"{first['coverage']:.3f} ± {first['coverage_error']:.3f}" in cli(*arguments).out
    assert cli("study", "--methods", "twopoint").refused("did you mean 'two_point'")
    assert cli("simulate", "--rewards", "bernoulli").refused("means in [0, 1]")


def test_the_version_is_shown(cli):
    assert cli("--version").out == f"streaming-ci {__version__}\n"


@pytest.mark.parametrize(
    ("arguments", "unused"),
    [
        (["--version"], {"numpy", "scipy"}),
        (["--help"], {"numpy", "scipy"}),
        (["analyze", "--help"], {"numpy", "scipy"}),
        (["analyze", DATA / "no_signal.csv"], {"scipy.optimize", "kafka", "river", "openpyxl"}),
        (["simulate", "--horizon", "9"], {"pyarrow", "kafka"}),
    ],
    ids=["version", "help", "its help", "analyze", "simulate"],
)
def test_a_command_loads_only_what_it_uses(arguments, unused):
    timed = [COMMAND[0], "-X", "importtime", *COMMAND[1:], *arguments]
    lines = subprocess.run(timed, check=True, capture_output=True, text=True).stderr.splitlines()
    loaded = {line.rpartition("|")[2].strip() for line in lines}
    assert "typer" in loaded and not loaded & unused
