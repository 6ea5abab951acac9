"""Coverage by simulation. With --full, the sizes and limits are on the validation page."""

import math

import pytest

from streaming_ci.simulation import Bandit, study

CONTRAST = "Q(3) - Q(1)"
SETTINGS = ["no_signal", "low_signal", "high_signal"]
every_setting = pytest.mark.parametrize("setting", SETTINGS)

# The published method at T = 1,000 in the authors' set-up, from 10,000 runs of a separate
# simulation: coverage, radius, RMSE, the sample mean's coverage, and the radius for Q(3) - Q(2).
PUBLISHED = {
    "no_signal": (0.895, 0.135, 0.115, 0.791, 0.133),
    "low_signal": (0.867, 0.207, 0.133, 0.863, 0.148),
    "high_signal": (0.850, 0.323, 0.203, 0.853, 0.294),
}
# Q(1) at T = 100,000, read off the authors' figure: coverage, radius and RMSE.
FIGURE = {
    "no_signal": (0.90, 0.010, None),
    "low_signal": (0.89, 0.127, 0.077),
    "high_signal": (0.885, 0.163, 0.100),
}


def slack(runs, full):
    """Three standard errors of a 90% coverage, for the small runs alone."""
    return 0 if full else 3 * math.sqrt(0.09 / runs)


def study_of(bandit, horizon, runs, **settings):
    """A small study stays in this process, since starting others would cost more than it does."""
    processes = 1 if runs * horizon <= 10**6 else None
    return study(bandit, horizon, runs=runs, processes=processes, **settings)


def published(setting, horizon, runs):
    bandit = Bandit.named(setting, opening_in_turn=True)
    methods = ["two_point", "sample_mean"]
    return study_of(bandit, horizon, runs, methods=methods, prior_mean=0, interval="normal")


@every_setting
@pytest.mark.full_only
def test_the_published_method_gives_the_known_table(setting, full):
    runs = 10_000 if full else 1000
    found = published(setting, 1000, runs)
    ours, plain = found.row("two_point", CONTRAST), found.row("sample_mean", CONTRAST)
    middle = found.row("two_point", "Q(3) - Q(2)")
    print(setting, ours, plain, middle, sep="\n")
    measured = [
        (ours.coverage, ours.coverage_error),
        (ours.radius, ours.radius_error),
        (ours.rmse, ours.rmse_error),
        (plain.coverage, plain.coverage_error),
        (middle.radius, middle.radius_error),
    ]
    for (value, error), wanted in zip(measured, PUBLISHED[setting], strict=True):
        # Three standard errors of the difference, and the table's rounding.
        assert abs(value - wanted) < 3 * error * math.sqrt(1 + runs / 10_000) + 0.0005


@pytest.mark.full_only
@every_setting
def test_the_published_method_gives_the_authors_figure(setting):
    row = published(setting, 100_000, 500).row("two_point", "Q(1)")
    print(setting, row)
    coverage, radius, rmse = FIGURE[setting]
    assert abs(row.coverage - coverage) < 3 * row.coverage_error
    assert row.radius == pytest.approx(radius, rel=0.15)
    assert rmse is None or row.rmse == pytest.approx(rmse, rel=0.15)


@every_setting
def test_the_defaults_cover(setting, full):
    runs = 10_000 if full else 1000
    for horizon in (1000, 10_000) if full else (1000,):
        row = study_of(Bandit.named(setting), horizon, runs, methods=["two_point"]).rows()[0]
        print(setting, horizon, row)
        assert row.target == CONTRAST
        assert 0.875 - slack(runs, full) <= row.coverage <= 0.925 + slack(runs, full)


@pytest.mark.parametrize(
    "rates", [(0.10, 0.12, 0.15), (0.05, 0.1, 0.2), (0.01, 0.01, 0.01)], ids=str
)
@pytest.mark.full_only
def test_the_defaults_cover_for_clicks(rates, full):
    runs, bandit = 4000 if full else 1000, Bandit(rates, rewards="bernoulli")
    for horizon in (1000, 10_000) if full else (1000,):
        row = study_of(bandit, horizon, runs, methods=["two_point"]).row("two_point", CONTRAST)
        print(rates, horizon, row)
        assert row.coverage >= 0.88 - slack(runs, full)


@every_setting
@pytest.mark.full_only
def test_arms_and_contrasts_cover_with_log_normal_rewards(setting, full):
    runs, bandit = 4000 if full else 1000, Bandit.named(setting, rewards="lognormal")
    for row in study_of(bandit, 1000, runs, methods=["two_point"]).rows():
        print(setting, row.target, f"{row.coverage:.3f}")
        assert row.coverage >= 0.88 - slack(runs, full)


@pytest.mark.full_only
@every_setting
def test_anytime_intervals_survive_watching_and_interim_ones_do_not(setting):
    runs, horizon = 2000, 10_000
    methods = ["anytime_bounded", "anytime_asymptotic", "two_point"]
    found = study_of(Bandit.named(setting), horizon, runs, methods=methods, looks=100)
    for row in found.rows():
        print(setting, row.method, row.target, f"{row.present:.3f} {row.ever_missed:.4f}")
        if row.method == "two_point":
            assert row.ever_missed > 0.2
        else:
            assert row.ever_missed <= 0.10
            assert row.present > 0.3


def test_a_study_does_not_depend_on_the_number_of_processes():
    bandit = Bandit.named("two_stage")
    one, two = (study(bandit, 100, runs=130, methods=["constant"], processes=n) for n in (1, 2))
    assert one.rows() == two.rows()
