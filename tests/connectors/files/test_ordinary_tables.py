"""Tables of users and of counts, as A/B tests ordinarily come."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.support import DATA, assert_close, command, rng_for, seeds

ORDINARY = DATA / "ordinary"
EVEN = "--split", "even", "--json"
COUNTS = "--count-column", "users", "--reward-column", "sales", "--json"


@pytest.fixture
def analyzed(tmp_path):
    def run(table, *flags):
        table.to_csv(tmp_path / "table.csv", index=False)
        return command("analyze", tmp_path / "table.csv", *flags)

    return run


def ordinary(name, *flags):
    return command("analyze", ORDINARY / f"{name}.csv.gz", *flags)


def codes(report):
    return [each["code"] for each in report["warnings"]]


def message(report, code):
    return next(each["message"] for each in report["warnings"] if each["code"] == code)


def test_the_same_rows_give_the_same_report_however_they_are_sorted():
    report = ordinary("as_drawn", *EVEN).report
    found = [(row["pulls"], round(row["estimate"], 6)) for row in report["arms"]]
    assert found == [(9964, 2.118913), (10_036, 4.668113)]
    assert report["decision"]["winner"] == "test"
    assert ordinary("sorted_by_reward", *EVEN).report == report
    assert ordinary("sorted_by_arm", *EVEN).report == report


@pytest.mark.parametrize(
    ("name", "code"),
    [("sorted_by_reward", "sorted_by_reward"), ("sorted_by_arm", "grouped_by_arm")],
)
@pytest.mark.parametrize("flags", [["--keep-order"], ["--estimator", "aipw"]])
def test_a_sorted_table_that_may_not_be_reordered_is_blocked(name, code, flags):
    assert code in ordinary(name, *EVEN, *flags).report["decision"]["blocked_by"]


@seeds(6)
def test_any_order_of_a_table_gives_the_same_numbers(seed, analyzed):
    rng, length = rng_for(seed), 600
    arms, before = rng.choice(["a", "b", "c"][: 2 + seed % 2], length), rng.poisson(3, length)
    rewards = (
        (rng.random(length) < 0.3) * (before + rng.integers(1, 4, length)) * (1 + (arms == "b"))
    )
    table = pd.DataFrame({"arm": arms, "reward": rewards, "before": before})
    table["segment"] = rng.choice(["new", "old", ""], length)
    if seed % 3:  # days, or moments of which some are missing
        unit, steps = ("D", 5) if seed % 3 == 1 else ("s", 10**6)
        table["timestamp"] = np.datetime64("2026-03-01") + rng.integers(0, steps, length).astype(
            f"m8[{unit}]"
        )
        table.loc[(rewards == 0) & (seed == 5), "timestamp"] = None
    if seed > 2:
        table["id"] = np.arange(length)
    flags = *EVEN, "--segments", "--covariates", "before"
    wanted = analyzed(table, *flags).report | {"warnings": []}
    assert wanted["decision"]["blocked_by"] == []
    for column in ("arm", "reward", "segment"):
        ordered = table.sort_values(column, ascending=rng.random() < 0.5)
        assert_close(analyzed(ordered, *flags).report | {"warnings": []}, wanted)


def test_exposures_that_have_only_dates_may_be_sorted_by_arm(analyzed):
    rng = rng_for(0)
    days = np.datetime64("2026-03-01") + rng.integers(0, 3, 3000).astype("m8[D]")
    table = pd.DataFrame(
        {"who": range(3000), "timestamp": days, "arm": rng.choice(["a", "b"], 3000)}
    )
    table["reward"] = rng.normal(table["arm"] == "b")
    flags = *EVEN, "--unit", "who", "--reward-window", "1h", "--as-of", "2026-04-01"
    report = analyzed(table.sort_values("arm"), *flags).report
    assert report["decision"]["winner"] == "b"
    assert report == analyzed(table, *flags).report


def test_a_shuffle_keeps_a_retry_beside_its_original(analyzed):
    table = pd.DataFrame({"id": np.r_[0:500, 0:40], "arm": ["a", "b"] * 270})
    report = analyzed(table.assign(reward=table["id"] % 7), *EVEN, "--id-memory", "5").report
    assert (report["step"], report["counts"]["duplicate"]) == (500, 40)


def test_rows_with_their_own_probabilities_are_not_shuffled(analyzed):
    rng = rng_for(0)
    shares = np.repeat([0.2, 0.8], 400)
    arms = (rng.random(800) < shares) * 1
    table = pd.DataFrame(
        {"arm": arms, "reward": rng.normal(size=800), "p_0": 1 - shares, "p_1": shares}
    )
    report = analyzed(table, *EVEN).report
    assert report["estimator"] == "aipw"
    assert report == analyzed(table, *EVEN, "--keep-order").report


def test_a_swapped_split_is_blocked_and_without_its_times_gets_a_note():
    report = ordinary("split_swapped", *EVEN).report
    assert report["decision"]["blocked_by"] == ["propensity_mismatch"]
    assert message(report, "propensity_mismatch").startswith("Expected 50/50, got 80/20")
    timeless = ordinary("split_swapped", *EVEN, "--timestamp-column", "").report
    assert "--keep-order" in message(timeless, "uncertain_order")


@pytest.mark.parametrize("flags", [[], ["--unit", "user"]])
def test_a_few_blank_times_do_not_hide_a_swapped_split(flags, analyzed):
    table = pd.read_csv(ORDINARY / "split_swapped.csv.gz")[::5].rename_axis("user").reset_index()
    table.loc[::500, "timestamp"] = None
    report = analyzed(table, *EVEN, *flags).report
    assert report["decision"]["blocked_by"] == ["propensity_mismatch"]
    assert "have no time" in message(report, "uncertain_order")


def test_no_arm_or_reward_decides_which_row_of_an_id_counts(analyzed):
    table = pd.DataFrame({"id": np.arange(4000) // 2, "arm": list("aabb") * 1000})
    report = analyzed(table.assign(reward=[0, 1] * 2000), *EVEN).report
    assert [row["estimate"] for row in report["arms"]] == pytest.approx([0.5, 0.5], abs=0.06)


def test_the_order_of_the_rows_may_not_choose_the_arm_of_many_units(analyzed):
    table = pd.DataFrame({"user": np.r_[0:2000, 0:20], "arm": [*"ab" * 1000, *"ba" * 10]})
    table["reward"] = rng_for(0).random(2020) + 9 * (table["user"] < 20)
    flags = *EVEN, "--unit", "user"
    assert analyzed(table.sort_values("arm"), *flags).report["decision"]["blocked_by"] == [
        "tied_arms"
    ]
    assert "1 units have two arms" in message(
        analyzed(table[:2001], *flags).report, "uncertain_order"
    )
    assert analyzed(table, *flags, "--keep-order").report["decision"]["blocked_by"] == []


def test_every_row_of_a_unit_counts_in_an_order_that_is_given(analyzed):
    table = pd.DataFrame({"user": [1, 2, 1, 2], "arm": list("abab"), "reward": [1, 2, 4, 8]})
    table["timestamp"] = [f"2026-03-0{day}T10:00Z" for day in (5, 5, 2, 2)]
    report = analyzed(table, *EVEN, "--unit", "user", "--keep-order").report
    assert [row["estimate"] for row in report["arms"]] == [5, 10]


def test_a_flags_disabled_gets_a_note_and_an_outcome_is_never_offered_as_the_order(analyzed):
    table = pd.DataFrame({"arm": ["a", "b", "disabled"] * 50, "time_on_site": np.arange(150) % 7})
    report = analyzed(table, *EVEN, "--reward-column", "time_on_site", "--horizon", 150).report
    assert codes(report) == ["doubtful_arm"] and "'disabled'" in message(report, "doubtful_arm")


def test_a_low_spend_country_has_welchs_interval():
    low = ordinary("two_countries", *EVEN, "--segments").report["segments"][1]["comparisons"][0]
    assert (round(low["lower"], 3), round(low["upper"], 3)) == (0.061, 0.226)


def test_repeated_units_block_and_unit_gives_one_value_for_each():
    report = ordinary("repeated_units", *EVEN).report
    assert report["decision"]["blocked_by"] == ["repeated_units"]
    assert "140 values of 'user_id'" in message(report, "repeated_units")
    assert codes(ordinary("repeated_units", *EVEN, "--unit", "").report) == ["assumed_horizon"]

    report = ordinary("repeated_units", *EVEN, "--unit", "user_id").report
    totals = (
        pd.read_csv(ORDINARY / "repeated_units.csv.gz").groupby(["arm", "user_id"])["reward"].sum()
    )
    wanted = stats.ttest_ind(totals["test"], totals["control"], equal_var=False).pvalue
    assert report["comparisons"][0]["p_value"] == pytest.approx(wanted, rel=1e-9)
    assert (report["step"], report["decision"]["winner"]) == (140, None)


def accounts(count, size, spread, by_account=True):
    rng = rng_for(0)
    owners = np.repeat(np.arange(count), size)
    arms = (np.arange(count) % 2)[owners] if by_account else rng.integers(0, 2, len(owners))
    rewards = rng.normal(rng.normal(0, spread, count)[owners])
    columns = {"user_id": range(len(owners)), "Account ID": owners, "arm": arms, "reward": rewards}
    return pd.DataFrame(columns).sample(frac=1, random_state=0)


@pytest.mark.parametrize(
    ("table", "code"),
    [
        (accounts(100, 8, spread=1), "repeated_units"),
        (accounts(6, 100, spread=0), "repeated_units"),  # too few to tell
        (accounts(2000, 2, spread=0.2), "minor_repeats"),
        (accounts(100, 8, spread=1, by_account=False), "minor_repeats"),
        (accounts(4, 200, spread=1, by_account=False), None),
        (accounts(800, 1, spread=1), None),
    ],
)
def test_repeats_block_only_where_they_would_widen_the_interval(table, code, analyzed):
    report = analyzed(table, *EVEN, "--horizon", len(table)).report
    assert codes(report) == ([code] if code else [])
    assert bool(report["decision"]["blocked_by"]) == (code == "repeated_units")


def test_the_split_is_tested_by_the_units_that_were_drawn(analyzed):
    """Of 400 accounts, 212 are in one arm. By rows that would be far beyond chance."""
    table = accounts(400, 10, spread=0)
    table["arm"] = (table["Account ID"] < 212) * 1
    assert "propensity_mismatch" not in codes(analyzed(table, *EVEN).report)
    assert "propensity_mismatch" in codes(analyzed(table, *EVEN, "--unit", "").report)


def test_the_widening_is_that_of_clustered_errors_also_past_one_batch(analyzed, monkeypatch):
    for name in ("_RUN", "_PAGE", "_AT_ONCE"):
        monkeypatch.setattr(f"streaming_ci.connectors._analysis.sorting.{name}", 50)
    table = accounts(100, 8, spread=1)
    residuals = table["reward"] - table.groupby("arm")["reward"].transform("mean")
    ratio = (residuals.groupby(table["Account ID"]).sum() ** 2).sum() / (residuals**2).sum()
    wanted = np.sqrt(ratio) * stats.t.ppf(0.975, 98) / stats.norm.ppf(0.975) - 1
    assert f"by {wanted:.0%}." in message(analyzed(table, *EVEN).report, "repeated_units")


def test_an_account_that_decides_the_arm_blocks_a_count_of_its_users(analyzed):
    report = analyzed(accounts(100, 8, spread=1), *EVEN, "--unit", "user_id").report
    assert "--unit 'Account ID'" in message(report, "repeated_units")


def test_a_config_needs_no_window_for_units_unless_a_metric_has_one(analyzed, tmp_path):
    config = tmp_path / "test.toml"
    config.write_text(
        '[experiments.shop]\narms = [0, 1]\nhorizon = 100\nsplit = "even"\nunit = "Account ID"\n'
        '[experiments.shop.metrics.best]\nvalue = "reward"\naggregate = "max"\n'
    )
    table = accounts(100, 8, spread=1)
    report = analyzed(table, "--config", config, "--json").report
    wanted = table.groupby(["arm", "Account ID"])["reward"].max().groupby("arm").mean()
    assert [row["estimate"] for row in report["arms"]] == pytest.approx(list(wanted))
    config.write_text(config.read_text() + 'window = "1d"\n')
    assert analyzed(table, "--config", config).refused("set reward_window")


def test_noisy_days_become_the_units_and_too_few_of_them_block(analyzed):
    report = ordinary("noisy_days", *COUNTS).report
    assert (report["decision"]["winner"], report["decision"]["blocked_by"]) == (None, [])
    assert "the 30 periods" in message(report, "periods_as_units")
    table = pd.read_csv(ORDINARY / "noisy_days.csv.gz")
    assert "noisy_periods" in analyzed(table[:14], *COUNTS).report["decision"]["blocked_by"]


def days(rates, users=2000):
    dates = np.datetime64("2026-03-01") + np.arange(len(rates)).repeat(2)
    sales = rng_for(1).binomial(users, np.ravel(rates))
    return pd.DataFrame(
        {"date": dates, "arm": ["a", "b"] * len(rates), "users": users, "sales": sales}
    )


def test_days_of_one_size_give_the_paired_t_test(analyzed):
    rng = rng_for(0)
    table = days(rng.uniform(0.1, 0.4, (12, 1)) + rng.normal([0, 0.08], 0.04, (12, 2)))
    report = analyzed(table, *COUNTS, "--split", "even").report
    wanted = stats.ttest_rel(*(table["sales"][start::2] / 2000 for start in (1, 0)))
    (row,) = report["comparisons"]
    assert (row["lower"], row["upper"]) == pytest.approx([*wanted.confidence_interval()], abs=0.001)
    assert (report["decision"]["winner"], report["step"]) == ("b", 48_000)


def test_a_steady_lift_on_a_moving_rate_is_no_noise(analyzed):
    rates = np.geomspace(0.02, 0.4, 12)[:, None] * [1, 1.5]
    assert "periods_as_units" not in codes(analyzed(days(rates), *COUNTS).report)


def test_running_totals_are_refused_until_the_user_says_which_they_are(analyzed):
    assert ordinary("running_totals", *COUNTS).refused("only ever rise", "--no-cumulative")
    assert ordinary("running_totals", *COUNTS, "--no-cumulative").report["step"] == 462_515
    table = pd.read_csv(ORDINARY / "running_totals.csv.gz")
    report = ordinary("running_totals", *COUNTS, "--cumulative").report
    last = table.groupby("arm").last()
    assert [row["pulls"] for row in report["arms"]] == list(last["users"])
    means = [row["sample_mean"] for row in report["arms"]]
    assert means == pytest.approx(list(last["sales"] / last["users"]))
    assert report["decision"]["winner"] is None

    assert analyzed(table[:6], *COUNTS).refused("only ever rise")
    assert analyzed(table.drop(8), *COUNTS, "--cumulative").refused("no totals for arm 'control'")
    table.loc[8, "sales"] = 0
    assert analyzed(table, *COUNTS, "--cumulative").refused("line 10", "far below an earlier")


def test_a_refund_does_not_hide_running_totals(analyzed):
    table = pd.read_csv(ORDINARY / "running_totals.csv.gz")
    table.loc[20, "sales"] = table.loc[18, "sales"] - 1
    assert analyzed(table, *COUNTS).refused("only ever rise")
    wanted = ordinary("running_totals", *COUNTS, "--cumulative").report["arms"][0]["sample_mean"]
    found = analyzed(table, *COUNTS, "--cumulative").report["arms"][0]["sample_mean"]
    assert found == pytest.approx(wanted)


def test_a_lone_period_of_counts_gives_the_plain_rates(analyzed):
    table = pd.DataFrame({"arm": ["a", "b"], "users": [9000, 1000], "sales": [900, 130]})
    assert analyzed(table, *COUNTS).report["comparisons"][0]["estimate"] == pytest.approx(0.03)
