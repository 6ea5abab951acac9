"""Under one fixed split the estimates are the textbook's, whatever the order of the events."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from streaming_ci import Experiment
from tests.support import REAL, assert_close, command, needs_real_data, rng_for, seeds

METRICS = {"revenue": {}, "orders": {}, "basket": {"ratio": ["revenue", "orders"]}}
FINAL = "estimate", "stderr", "lower", "upper", "p_value", "lift", "lift_lower", "lift_upper"


def shop(seed=0, length=6000, arms=2):
    """Users of two countries, one of which spends twenty times as much."""
    rng = rng_for(seed)
    arm, country = rng.integers(0, arms, length), rng.choice(["high", "low"], length)
    keenness = rng.gamma(2, 0.5, length)
    orders = rng.poisson(keenness * (1 + 0.1 * arm))
    scale = np.where(country == "high", 20, 1)
    revenue = orders * rng.lognormal(0, 0.4, length) * scale
    before = keenness * scale * rng.lognormal(0, 0.2, length)
    columns = {"arm": arm, "country": country, "orders": orders, "revenue": revenue}
    return pd.DataFrame(columns | {"before": before})


def analysed(users, covariates=(), **settings):
    arms = range(users["arm"].max() + 1)
    settings |= {"metrics": METRICS, "primary": "revenue", "segments": True}
    experiment = Experiment(arms, len(users), split="even", covariates=covariates, **settings)
    context = {"segments": users["country"], "covariates": users if covariates else None}
    experiment.update_many(users["arm"], users, **context)
    return experiment.report()


def assert_is_welchs(row, values, arms):
    test, control = values[arms == 1], values[arms == 0]
    result = stats.ttest_ind(test, control, equal_var=False)
    wanted = test.mean() - control.mean(), *result.confidence_interval(), result.pvalue
    assert (row.estimate, row.lower, row.upper, row.p_value) == pytest.approx(wanted, rel=1e-9)


def cuped(users, column):
    before = users["before"].fillna(users["before"].mean())
    slope = np.polyfit(before, users[column], 1)[0]
    return users[column] - slope * (before - before.mean())


def test_the_whole_and_each_segment_get_welchs_test():
    users = shop()
    report = analysed(users)
    assert (report.estimator, report.default_method) == ("sample_mean", True)
    assert_is_welchs(report.comparisons[0], users["revenue"], users["arm"])
    assert_is_welchs(report.contrasts[0], users["revenue"], users["arm"])
    for row, (_, own) in zip(report.arms, users.groupby("arm")["revenue"], strict=True):
        assert (row.estimate, row.stderr) == pytest.approx((own.mean(), own.sem()), rel=1e-9)
    for row, (_, own) in zip(report.segments, users.groupby("country"), strict=True):
        assert_is_welchs(row.comparisons[0], own["revenue"], own["arm"])


@pytest.mark.parametrize("missing", [0, 0.3])
def test_a_covariate_gives_cuped_with_the_slope_of_all_the_rows(missing):
    users = shop()
    users.loc[rng_for(1).random(len(users)) < missing, "before"] = np.nan
    report = analysed(users, ["before"])
    assert_is_welchs(report.comparisons[0], cuped(users, "revenue"), users["arm"])
    for row, (_, own) in zip(report.segments, users.groupby("country"), strict=True):
        assert_is_welchs(row.comparisons[0], cuped(own, "revenue"), own["arm"])


@pytest.mark.parametrize("covariates", [(), ["before"]])
def test_a_ratio_is_that_of_the_sums_with_the_delta_methods_variance(covariates):
    users = shop()
    (row,) = analysed(users, covariates).metrics[2].comparisons
    if covariates:
        users = users.assign(revenue=cuped(users, "revenue"), orders=cuped(users, "orders"))
    sums = users.groupby("arm")[["revenue", "orders"]].transform("sum")
    ratios = sums["revenue"] / sums["orders"]
    mean_orders = users.groupby("arm")["orders"].transform("mean")
    linearised = ratios + (users["revenue"] - ratios * users["orders"]) / mean_orders
    assert_is_welchs(row, linearised, users["arm"])


@pytest.mark.parametrize(
    ("share", "rate", "is_widened"),
    [(0.5, 0.02, False), (0.5, 0.001, True), (0.05, 0.02, True), (0.05, 0.4, False)],
)
def test_the_interval_is_widened_only_where_a_rare_reward_needs_it(share, rate, is_widened):
    rng = rng_for(0)
    arms, clicks = (rng.random(10_000) < share) * 1, (rng.random(10_000) < rate) * 1.0
    experiment = Experiment([0, 1], 10_000, split={0: 1 - share, 1: share})
    experiment.update_many(arms, clicks)
    row = experiment.compare(1)
    welch = stats.ttest_ind(clicks[arms == 1], clicks[arms == 0], equal_var=False)
    assert row.lower <= welch.confidence_interval().low + 1e-12
    assert (row.upper > welch.confidence_interval().high + 1e-9) == is_widened


def final_numbers(report):
    rows = [row for each in (*report.metrics, *report.segments) for row in each.comparisons]
    arms = [row for each in report.metrics for row in each.arms]
    numbers = [[getattr(row, name, None) for name in FINAL] for row in (*rows, *arms)]
    return [numbers, report.traffic_saved]


@seeds(4)
def test_no_order_changes_the_final_numbers(seed):
    rng = rng_for(seed)
    users = shop(seed, int(rng.integers(150, 1500)), arms=2 + seed % 2)
    users.loc[rng.random(len(users)) < 0.1, "before"] = np.nan
    users.loc[rng.random(len(users)) < 0.9 * (seed > 1), ["orders", "revenue"]] = 0
    covariates = ["before"] * (seed % 3 > 0)
    wanted = final_numbers(analysed(users, covariates))
    for column in ("arm", "revenue", "country", "before"):
        ordered = users.sort_values(column, ascending=rng.random() < 0.5)
        assert_close(final_numbers(analysed(ordered, covariates)), wanted)


def test_neither_cuts_nor_restarts_change_the_report():
    users, rng = shop(length=900), rng_for(1)
    settings = {"metrics": METRICS, "primary": "revenue", "covariates": ["before"]}
    cut = Experiment([0, 1], 900, split="even", segments=True, **settings)
    for rows in np.split(np.arange(900), np.sort(rng.integers(0, 900, 15))):
        part = users.iloc[rows]
        cut.update_many(part["arm"], part, segments=part["country"], covariates=part)
        cut.report()
        cut = Experiment.from_json(cut.to_json()) if rng.random() < 0.5 else cut
    assert_close(cut.report().to_dict(), analysed(users, ["before"]).to_dict())


@pytest.mark.parametrize("change", ["an arm", "other probabilities"])
def test_it_goes_by_the_adaptive_sums_once_the_split_has_ended(change):
    users, reports = shop(length=1000), []
    for estimator in (None, "aipw"):
        experiment = Experiment([0, 1], 2000, split="even", estimator=estimator)
        experiment.update_many(users["arm"], users["revenue"], [[0.5, 0.5]] * 1000)
        assert experiment.report().estimator == (estimator or "sample_mean")
        if change == "an arm":
            experiment.add_arm(2)
        else:
            experiment.update(0, 1.0, [0.6, 0.4])
        reports.append(Experiment.from_json(experiment.to_json()).report())
    assert reports[0] == reports[1]


def test_equal_rewards_have_no_interval_whatever_rounding_leaves():
    experiment = Experiment([0, 1], 1000, split="even")
    for _ in range(10):
        experiment.update_many([0, 1] * 50, [0.1] * 100)
    row = experiment.compare(1)
    assert (row.stderr, row.lower, row.p_value) == (0, None, None)


def test_a_fixed_split_is_its_own_allocation():
    experiment = Experiment(["a", "b"], 1000, split={"a": 90, "b": 10})
    experiment.update("a", 1.0)
    assert experiment.allocation() == experiment.report().split == {"a": 0.9, "b": 0.1}
    assert Experiment(["a", "b"], 1000).report().split is None


@pytest.mark.parametrize("covariates", [(), ["before"]])
def test_in_a_race_a_segment_has_its_own_plug_in_and_spread(covariates):
    users, rng = shop(length=12_000), rng_for(1)
    shares = np.repeat(rng.uniform(0.35, 0.65, 12), 1000)
    users["arm"] = (rng.random(12_000) < shares) * 1
    experiment = Experiment([0, 1], 12_000, segments=True, covariates=covariates)
    context = {"segments": users["country"], "covariates": users if covariates else None}
    experiment.update_many(users["arm"], users["revenue"], np.c_[1 - shares, shares], **context)
    (row,) = experiment.report().segments[1].comparisons
    errors = users[users["country"] == "low"].groupby("arm")["revenue"].sem()
    assert row.lower < 0 < row.upper < row.lower + 1.1 * 2 * 1.96 * np.hypot(*errors)


@pytest.mark.long
def test_it_agrees_with_tea_tasting():
    import tea_tasting as tt

    users = shop()

    def assert_agrees(row, metric, rows):
        theirs = tt.Experiment(metric=metric, variant="arm").analyze(rows)["metric"]
        wanted = theirs.effect_size, theirs.effect_size_ci_lower, theirs.effect_size_ci_upper
        assert (row.estimate, row.lower, row.upper) == pytest.approx(wanted, rel=1e-9)
        assert (row.p_value, row.lift) == pytest.approx((theirs.pvalue, theirs.rel_effect_size))

    plain, adjusted = analysed(users), analysed(users, ["before"])
    assert_agrees(plain.comparisons[0], tt.Mean("revenue"), users)
    assert_agrees(plain.metrics[2].comparisons[0], tt.RatioOfMeans("revenue", "orders"), users)
    assert_agrees(adjusted.comparisons[0], tt.Mean("revenue", "before"), users)
    for row, (_, own) in zip(adjusted.segments, users.groupby("country"), strict=True):
        assert_agrees(row.comparisons[0], tt.Mean("revenue", "before"), own)


@needs_real_data
@pytest.mark.long
@pytest.mark.parametrize("column", ["retention_1", "retention_7"])
def test_cookie_cats_gives_what_scipy_and_tea_tasting_do(column):
    import tea_tasting as tt

    path = REAL / "cookie_cats.csv.gz"
    flags = "--split", "even", "--arm-column", "version", "--reward-column", column, "--json"
    (row,) = command("analyze", path, *flags).report["comparisons"]
    players = pd.read_csv(path).astype({column: float})
    theirs = tt.Experiment(metric=tt.Mean(column), variant="version").analyze(players)["metric"]
    ours = row["estimate"], row["lower"], row["upper"], row["p_value"]
    wanted = theirs.effect_size, theirs.effect_size_ci_lower, theirs.effect_size_ci_upper
    assert ours == pytest.approx((*wanted, theirs.pvalue), rel=1e-8)
    groups = [own for _, own in players.groupby("version")[column]]
    assert row["p_value"] == pytest.approx(stats.ttest_ind(*groups, equal_var=False).pvalue)
