"""Tables of counts."""

import pandas as pd
import pytest

from tests.support import command

from .test_cases import CASES, codes

TABLE = pd.read_csv(CASES / "daily_counts.csv")
FLAGS = "--count-column", "impressions", "--reward-column", "clicks"
SMALL = "date,arm,impressions,clicks\n2026-03-01,a,100,10\n2026-03-01,b,100,20\n"


def text(table):
    return table.to_csv(index=False)


@pytest.mark.parametrize("dropped", [[], ["weight"]], ids=["logged", "own shares"])
def test_equal_arms_under_a_rising_rate_have_no_winner(analyze, dropped):
    report = analyze(text(TABLE.drop(columns=dropped)), *FLAGS).report
    sums = TABLE.groupby("arm")[["impressions", "clicks"]].sum()
    assert [row["pulls"] for row in report["arms"]] == sums["impressions"].tolist()
    rates = (sums["clicks"] / sums["impressions"]).tolist()
    assert [row["sample_mean"] for row in report["arms"]] == pytest.approx(rates)
    assert rates[1] - rates[0] > 0.02 > 5 * abs(report["comparisons"][0]["estimate"])
    assert (report["decision"]["winner"], report["decision"]["blocked_by"]) == (None, [])
    assert ("observed_shares" in codes(report)) == bool(dropped)


def test_the_result_does_not_depend_on_how_the_table_is_laid_out(analyze):
    wanted = analyze(text(TABLE), *FLAGS).report
    idle = TABLE.assign(impressions=0, clicks=0, weight=0)
    for table in (
        TABLE.sort_values(["arm", "date"], ascending=False),
        pd.concat([TABLE, idle]),
        TABLE.assign(impressions=TABLE["impressions"].map("{:,}".format)),
    ):
        assert analyze(text(table), *FLAGS).report == wanted
    weeks = TABLE.assign(date=TABLE.index // 2).rename(columns={"date": "week"})
    assert analyze(text(weeks), *FLAGS, "--order-by", "week").report == wanted
    assert analyze(text(weeks), *FLAGS).refused("line 2", "no period", "--order-by")


def test_a_better_arm_wins_and_a_split_is_checked(analyze):
    table = "arm,impressions,clicks\na,6000,600\nb,4000,600\n"
    assert analyze(table, *FLAGS, "--horizon", 50_000).report["decision"]["winner"] == "b"
    blocked_by = analyze(table, *FLAGS, "--split", "even").report["decision"]["blocked_by"]
    assert blocked_by == ["propensity_mismatch"]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("2026-03-02,a,10,11", "'clicks' is 11, which is more than the 10 of 'impressions'"),
        ("2026-03-02,a,0,1", "more than"),
        ("2026-03-02,a,-5,0", "'impressions' is -5, and must be a whole number"),
        ("2026-03-02,a,10.5,1", "'impressions' is 10.5"),
        ("2026-03-02,a,10,0.1", "'clicks' is 0.1"),
        ("2026-03-02,a,1e12,1", "from 0 to 999,999,999"),
        ("2026-03-02,a,,1", "'impressions' is empty"),
        ("2026-03-02,a,10,many", "must be a number"),
    ],
)
def test_a_row_that_cannot_be_right_is_refused_by_line(analyze, row, cause):
    assert analyze(f"{SMALL}{row}\n", *FLAGS).refused("line 4", cause)
    report = analyze(f"{SMALL}{row}\n", *FLAGS, "--skip-invalid").report
    assert (report["step"], report["counts"]["rejected"]) == (200, 1)


def test_what_does_not_fit_a_table_of_counts_is_refused(analyze):
    assert analyze(f"{SMALL},a,200,30\n", *FLAGS).refused("line 4", "no period")
    assert analyze(text(TABLE.assign(weight=0.9)), *FLAGS).refused("line 2", "sum to 1.8")
    assert analyze(text(pd.concat([TABLE, TABLE[:1]])), *FLAGS).refused("line 30", "exported twice")
    vectors = TABLE[:2].drop(columns="weight").assign(p_control=[0.5, 0.4], p_test=[0.5, 0.6])
    assert analyze(text(vectors), *FLAGS).refused("line 2", "other probabilities")
    assert analyze(SMALL.replace("100,", "600000000,"), *FLAGS).refused("the limit")
    assert analyze(SMALL, *FLAGS, "--contextual").refused("no units, ids or context")
    assert analyze(SMALL, *FLAGS[2:], "--count-column", "views").refused("no column 'views'")


def test_a_table_that_is_taken_row_by_row_has_no_winner(analyze):
    flags = *FLAGS[2:], "--propensity-column", "weight"
    assert analyze(text(TABLE), *flags).report["decision"]["blocked_by"].count("table_of_counts")
    assert "table_of_counts" not in codes(analyze(text(TABLE), *flags, "--count-column", "").report)


@pytest.mark.parametrize("name", ["impressions", "Impr.", "sessions_total"])
def test_a_breakdown_is_neither_taken_for_events_nor_added_up(name, tmp_path):
    rows = [
        f"2026-03-{day:02},{device},{arm},{count},{count // 100 + day}"
        for day in range(1, 15)
        for device in ("phone", "desk")
        for arm, count in (("a", 45_000), ("b", 55_000))
    ]
    (path := tmp_path / "t.csv").write_text("\n".join([f"date,device,arm,{name},clicks", *rows]))
    flags = path, "--reward-column", "clicks", "--json"
    report = command("analyze", *flags, "--split", "even").report
    assert "table_of_counts" in report["decision"]["blocked_by"]
    flags += "--count-column", name
    assert command("analyze", *flags).refused("line 4: this period has another row")
    assert command("analyze", *flags, "--where", "device=desk").report["step"] == 1_400_000
