"""Tables of users and of counts as people make them: totals, slips, and columns' other names."""

import json

import pytest

from streaming_ci.connectors._config import load_config
from tests.connectors.kafka.offline import reports_of

EVEN = "--split", "even"
COUNTS = "--count-column", "users", "--reward-column", "sales"
USERS = "user,arm,reward\n" + "".join(
    f"u{at},{('control', 'test')[at % 2]},{at % 7 * 12.5}\n" for at in range(40)
)
DAYS = "date,arm,users,sales\n" + "".join(
    f"2026-03-0{day},{arm},500,{40 + day}\n" for day in (1, 2, 3) for arm in ("control", "test")
)
POOLED = "arm,users,sales\ncontrol,500,40\ntest,500,50\n"


def warnings(outcome):
    return {each["code"]: each["message"] for each in outcome.report["warnings"]}


@pytest.mark.parametrize(
    ("table", "flags", "totals"),
    [
        (USERS, EVEN, "Total,,1437.5"),
        (USERS, EVEN, ',Grand Total,"$1,437.50"'),
        (USERS, EVEN, ",,1437.5"),
        (DAYS, COUNTS, 'Total,--,"3,000",252'),
        (DAYS, COUNTS, "Total,control,1500,126\nTotal,test,1500,126"),
        (POOLED, COUNTS, "TOTAL:,1000,90"),
        (POOLED, COUNTS, "All,1000,90"),
    ],
    ids=lambda each: each if isinstance(each, str) and len(each) < 50 else "",
)
@pytest.mark.parametrize("batch", [100, pytest.param(3, marks=pytest.mark.long)])
def test_last_rows_of_totals_are_passed_over_with_a_note(
    analyze, monkeypatch, table, flags, totals, batch
):
    monkeypatch.setattr("streaming_ci.connectors._files.formats.text._MOST_LINES", batch)
    outcome = analyze(f"{table}{totals}\n", *flags)
    assert outcome.report == analyze(table, *flags).report
    assert "the totals in line" in outcome.err


def test_a_total_that_is_not_the_sum_is_a_doubt(analyze):
    outcome = analyze(f"{USERS}Total,,2000\n", *EVEN)
    assert outcome.report["step"] == 40 and "line 42" in warnings(outcome)["unread_input"]


def test_rows_that_only_look_like_totals_are_not_passed_over(analyze, monkeypatch):
    monkeypatch.setattr("streaming_ci.connectors._files.formats.text._MOST_LINES", 42)
    assert analyze(f"{USERS}Total,,1437.5\nu,test,1\n", *EVEN).refused("line 42")
    assert analyze(f"{USERS}u,,12.5\n", *EVEN).refused("line 42")
    assert analyze(f"{USERS}total,test,3\n", *EVEN).report["step"] == 41
    for arm in ("all", "total"):
        assert analyze(f"{POOLED}{arm},500,45\n", *COUNTS).report["step"] == 1500
    named = analyze(USERS.replace("test", "total"), *EVEN, "--arms", "control,total")
    assert named.report["step"] == 40 and "doubtful_arm" not in warnings(named)


@pytest.mark.parametrize("slip", ["contorl", "control.", "contrl", "<b>control</b>", "con trol"])
def test_a_misspelt_label_is_in_the_reports_warnings(analyze, slip):
    message = warnings(analyze(USERS.replace("control", slip, 1), *EVEN))["doubtful_arm"]
    assert f"{slip!r} has only 1 of 40 rows, and may be a misspelling of 'control'" in message


def test_a_slip_in_a_short_table_of_counts_is_too(analyze):
    assert "'tset'" in warnings(analyze(DAYS.replace("test", "tset", 1), *COUNTS))["doubtful_arm"]


def test_a_stray_label_and_totals_among_the_rows_are_too(analyze):
    stray = "arm,reward\n" + "a,1\nb,0\n" * 100 + "x,1\n"
    assert "'x' has only 1 of 201 rows" in warnings(analyze(stray, *EVEN))["doubtful_arm"]
    daily = DAYS + "".join(f"2026-03-0{day},Total,1000,{80 + 2 * day}\n" for day in (1, 2, 3))
    assert "may be the totals" in warnings(analyze(daily, *COUNTS))["doubtful_arm"]


@pytest.mark.parametrize(
    "arms", [("variant_a", "variant_b"), ("gate_30", "gate_40"), ("cart", "new_cart")]
)
def test_a_small_arm_is_not_taken_for_a_slip(analyze, arms):
    content = "arm,reward\n" + (f"{arms[0]},1\n" * 9 + f"{arms[1]},0\n") * 5
    assert "doubtful_arm" not in warnings(analyze(content, *EVEN))


@pytest.mark.parametrize("name", ["experiment", "Experiment_ID", "id", "segment", "propensity"])
def test_the_arms_may_be_in_a_column_with_another_parts_name(analyze, name):
    outcome = analyze(USERS.replace("arm", name), *EVEN, "--arm-column", name)
    assert outcome.report == analyze(USERS, *EVEN).report


def test_so_they_may_on_a_topic():
    own = {"arms": ["a", "b"], "horizon": 9, "split": "even"}
    config = {"kafka": {"topics": ["in"]}, "fields": {"arm": "experiment"}}
    values = [json.dumps({"experiment": arm, "reward": 1}).encode() for arm in "aba"]
    reports, _ = reports_of(load_config(config | {"experiments": {"checkout": own}}), values)
    assert [arm["pulls"] for arm in reports["checkout"]["arms"]] == [2, 1]


def test_a_bad_count_under_where_is_named(analyze):
    content = "country,arm,users,sales\nse,a,many,1\nse,b,10,11\nno,a,10,1\nno,b,10,2\n"
    where = *COUNTS, "--where"
    assert analyze(content, *where, "country=se").refused("line 2", "'users' must be a number")
    assert analyze(content, *where, "country=no").report["step"] == 20
    assert analyze(content, *where, "country=dk").refused("no row has country=dk")
    assert analyze(content + "dk,a,1\n", *where, "country=dk").refused("line 6", "3 cells")


def test_a_column_of_arms_with_nothing_in_it_is_named(analyze):
    assert analyze("arm,reward\n,1\n,0\n", *EVEN).refused("'arm' is empty in every row")


def test_a_fence_and_full_width_digits_are_read(analyze):
    content = USERS.replace("12.5", "\uff11\uff12\uff0e\uff15")
    assert analyze(f"```csv\n{content}```\n", *EVEN).report == analyze(USERS, *EVEN).report


def test_a_data_frames_header_is_found_without_the_arms_name(analyze):
    content = ",user id,test group,converted\n0,1,ad,False\n1,2,psa,True\n"
    assert analyze(content, *EVEN).refused("the columns are '(column 1)', 'user id', 'test group'")


@pytest.mark.parametrize(("label", "is_doubted"), [("HIGH", True), ("hihg", True), ("ES", False)])
def test_a_misspelt_segment_is_in_the_reports_warnings(analyze, label, is_doubted):
    content = "arm,segment,reward\n" + "a,high,1\nb,high,0\na,SE,0\nb,SE,1\n" * 5 + f"a,{label},1\n"
    assert ("doubtful_segment" in warnings(analyze(content, *EVEN, "--segments"))) == is_doubted


def test_a_plain_test_goes_by_the_time_of_exposure(analyze):
    """The split is 90/10 on one day and 10/90 on the next, and the rows do not show it."""
    days = ["13/03/2026,a", "14/03/2026,b"] * 9 + ["13/03/2026,b", "14/03/2026,a"]
    rows = "".join(f"{start},{at % 3}\n" for at, start in enumerate(days * 20))
    report = analyze(f"exposed_at,arm,reward\n{rows}", *EVEN).report
    assert "propensity_mismatch" in report["decision"]["blocked_by"]
    assert report == analyze(f"timestamp,arm,reward\n{rows}", *EVEN).report
    assert analyze(f"exposed_at,arm,reward\n{rows}", *EVEN, "--estimator", "aipw").report["step"]
    assert analyze(f"exposed_at,arm,reward\n{rows}never,a,1\n", *EVEN).report["step"] == 401
