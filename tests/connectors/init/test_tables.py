"""`init` and then `analyze`, on tables of users and on tables of events with no vendor."""

import csv
import gzip
from collections import Counter
from dataclasses import replace
from datetime import timedelta

import pytest

from tests.support import DATA, REAL, command, needs_real_data

from .kit import LATER, SOON, Drafted, User, bought, buyers, results, shop, truth, write

USERS = shop()
ORDINARY = DATA / "ordinary"


def rows_of(path):
    with gzip.open(path, "rt") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    "name",
    [
        "sorted_by_reward",
        *(
            pytest.param(each, marks=pytest.mark.long)
            for each in ("as_drawn", "sorted_by_arm", "two_countries")
        ),
    ],
)
def test_an_ordinary_table_of_users_gets_a_config_with_its_own_means(name, tmp_path):
    path = ORDINARY / f"{name}.csv.gz"
    drafted = Drafted(tmp_path, path)
    users = [User("", row["arm"], None, float(row["reward"])) for row in rows_of(path)]
    report = drafted.analyze()
    assert (results(report), report["decision"]["leader"]) == (truth(users), "test")
    assert drafted.settings.keys() == {"arms", "horizon", "split", "primary", "metrics"}


def test_a_store_with_several_rows_counts_once(tmp_path):
    path = ORDINARY / "repeated_units.csv.gz"
    stores = {}
    for row in rows_of(path):
        store = stores.setdefault(row["user_id"], User("", row["arm"], None, 0.0))
        store.spent += float(row["reward"])
    drafted = Drafted(tmp_path, path)
    report = drafted.analyze()
    assert (results(report), report["decision"]["winner"]) == (truth(stores.values()), None)
    assert drafted.says("several rows")


@pytest.mark.long
@needs_real_data
def test_cookie_cats(tmp_path):
    drafted = Drafted(tmp_path, REAL / "cookie_cats.csv.gz")
    report = drafted.analyze()
    for metric, retained in (("retention_1", [20034, 20119]), ("retention_7", [8502, 8279])):
        totals = map(pytest.approx, retained)
        wanted = zip(["gate_30", "gate_40"], [44700, 45489], totals, strict=True)
        assert results(report, metric) == list(wanted)
    final = drafted.analyze("--horizon", 90_189)
    p_values = [metric["comparisons"][0]["p_value"] for metric in final["metrics"][:2]]
    assert p_values == pytest.approx([0.0744, 0.00155], rel=0.05)
    assert drafted.says("'version' is taken for the arm")
    assert drafted.says("If it has ended as planned, set horizon")
    assert drafted.says("'retention_1' picks the winner", "'retention_7'")


def test_a_table_of_users_with_gaps_outsiders_and_columns_that_are_no_results(tmp_path):
    def row(user):
        return {
            "UserId": user.id,
            "version": ("3.1", "3.2")[user.time.day % 2],
            "pre_spend": user.time.hour,
            "errors": user.time.day,
            "Split": user.arm,
            "converted": bought(user),
            "Revenue": user.spent,
        }

    outsiders = [replace(user, id=f"o{user.id}", arm="disabled", spent=49.0) for user in USERS]
    drafted = Drafted(tmp_path, write(tmp_path / "users.csv", map(row, USERS + outsiders)))
    report = drafted.analyze()
    assert (report["primary"], results(report)) == ("Revenue", truth(USERS))
    assert results(report, "converted") == truth(USERS, value=bought)
    assert drafted.settings["metrics"]["errors"]["goal"] == "minimize"
    assert drafted.says("'pre_spend'", "known beforehand")
    assert drafted.says("'Revenue' is empty")
    assert drafted.says("200 exposures to 'disabled'")


@pytest.mark.parametrize("name", ["noisy_days", "running_totals"])
def test_a_table_of_counts_is_refused_with_the_flags_that_read_it(name, tmp_path):
    outcome = command("init", ORDINARY / f"{name}.csv.gz", "-o", tmp_path / "c")
    assert outcome.refused("--count-column users --reward-column sales")
    assert not (tmp_path / "c").exists()


@pytest.mark.parametrize("column", ["event", "type"])
def test_a_view_is_the_exposure_and_a_click_its_result(tmp_path, column):
    def row(user, event, time):
        return {"user_id": user.id, "variant": user.arm, column: event, "timestamp": time}

    rows = [row(user, "view", user.time) for user in USERS]
    rows += [row(user, "click", user.time + SOON) for user in 2 * buyers(USERS)]
    rows.append(row(USERS[0], "view", LATER))
    report = Drafted(tmp_path, write(tmp_path / "log.csv", rows)).analyze()
    assert (report["primary"], results(report)) == ("click", truth(USERS, value=bought))


def test_a_later_step_is_not_taken_for_the_exposure(tmp_path):
    def row(user, event, time):
        return {"user_id": user.id, "variant": user.arm, "event": event, "timestamp": time}

    rows = [row(user, "landed", user.time) for user in USERS]
    for event in ("view_item", "purchase"):
        rows += [row(user, event, user.time + SOON) for user in buyers(USERS)]
    rows.append(row(USERS[0], "landed", LATER))
    report = Drafted(tmp_path, write(tmp_path / "log.csv", rows)).analyze()
    assert (report["primary"], results(report)) == ("purchase", truth(USERS, value=bought))


def exposure(user):
    return {"user_id": user.id, "variant": user.arm, "timestamp": user.time}


def order(user, delay=SOON):
    return {"user_id": user.id, "total": user.spent, "timestamp": user.time + delay}


def two_tables(folder, exposures, orders):
    last = order(User("stranger", "", LATER, 1.0))
    orders = [*orders, last | {"account_id": "other"}]
    return Drafted(
        folder, write(folder / "seen.csv", exposures), write(folder / "orders.csv", orders)
    )


def test_orders_that_carry_the_arm_are_no_exposures(tmp_path):
    orders = [order(user) | {"arm": user.arm} for user in buyers(USERS)]
    report = two_tables(tmp_path, map(exposure, USERS), orders).analyze()
    assert results(report) == truth(USERS)
    assert results(report, "orders") == truth(USERS, value=bought)


@pytest.mark.long
def test_it_says_when_the_window_a_status_or_a_retry_may_mislead(tmp_path):
    orders = [
        order(user, timedelta(hours=60) if number % 2 else SOON) | {"status": status}
        for number, user in enumerate(buyers(USERS))
        for status in ("paid", "failed")
    ]
    drafted = two_tables(tmp_path, map(exposure, USERS), orders)
    assert drafted.says("over a day after their exposure", '"3d"')
    assert drafted.says(f"{len(orders) // 2} of", "the user, time and amount of another")
    assert drafted.says("statuses 'failed', 'paid'")


ACCOUNTS = shop(40)
MEMBERS = [
    replace(user, id=f"{account.id}-{user.id}", arm=account.arm, time=account.time)
    for account, user in zip(5 * ACCOUNTS, USERS, strict=True)
]


def with_account(row):
    return row | {"account_id": row["user_id"].split("-")[0]}


def truth_by_account():
    spent = Counter()
    for user in buyers(MEMBERS):
        spent[user.id.split("-")[0]] += user.spent
    return truth(ACCOUNTS, value=lambda account: spent[account.id])


@pytest.mark.parametrize("of_order", [with_account, dict])
def test_the_account_is_the_unit_where_it_decides_the_arm(tmp_path, of_order):
    exposures = [with_account(exposure(user)) for user in MEMBERS]
    drafted = two_tables(tmp_path, exposures, [of_order(order(it)) for it in buyers(MEMBERS)])
    assert results(drafted.analyze()) == truth_by_account()
    assert drafted.says("account_id share their arm")


def test_so_it_is_in_a_table_of_users(tmp_path):
    rows = [{"user_id": user.id, "arm": user.arm, "spend": user.spent or 0} for user in MEMBERS]
    drafted = Drafted(tmp_path, write(tmp_path / "users.csv", map(with_account, rows)))
    assert results(drafted.analyze()) == truth_by_account()


@pytest.mark.long
def test_events_that_name_only_an_account(tmp_path):
    def renamed(row):
        return {"account_id": row.pop("user_id")} | row

    seen = write(tmp_path / "seen.csv", (renamed(exposure(user)) for user in USERS))
    orders = write(tmp_path / "orders.csv", (renamed(order(user)) for user in buyers(USERS)))
    assert results(Drafted(tmp_path, seen, orders).analyze()) == truth(USERS)


def test_an_account_whose_users_have_either_arm_is_no_unit(tmp_path):
    exposures = [exposure(user) | {"account_id": user.id[-1]} for user in USERS]
    report = two_tables(tmp_path, exposures, map(order, buyers(USERS))).analyze()
    assert results(report) == truth(USERS)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("name,height\nann,3\nbob,4\n", "no field that looks like an arm's"),
        ("arm,reward\ntest,3\ntest,4\n", "fewer than two arms"),
        ("user_id,arm\n", "no rows"),
        ("user_id,arm\n1,a\n2,b\n", "no time in them"),
        ("arm,visitors,sales\na,900,30\nb,910,41\n", "--count-column visitors"),
    ],
)
def test_a_refusal_names_what_is_missing(tmp_path, text, cause):
    (tmp_path / "log.csv").write_text(text)
    assert command("init", tmp_path / "log.csv", "-o", tmp_path / "c").refused(cause)


def test_a_column_that_may_hold_probabilities_is_remarked_on(tmp_path):
    rows = ({"arm": it.arm, "click": bought(it), "propensity_score": 0.5} for it in USERS)
    drafted = Drafted(tmp_path, write(tmp_path / "log.csv", rows))
    assert drafted.says("'propensity_score' may be the chosen arm's probability")
    assert list(drafted.settings["metrics"]) == ["click"]


@pytest.mark.long
def test_a_file_with_no_times_is_left_out_of_the_command(tmp_path):
    two_tables(tmp_path, map(exposure, USERS), map(order, buyers(USERS)))
    write(tmp_path / "products.csv", [{"sku": 1, "price": 3}])
    drafted = Drafted(tmp_path, tmp_path / "*.csv")
    assert results(drafted.analyze()) == truth(USERS)
    assert drafted.says("'products'", "lack a user or a time")


@pytest.mark.long
def test_the_user_may_be_in_a_nested_field(tmp_path):
    seen = write(tmp_path / "seen.csv", map(exposure, USERS))
    rows = [
        {"order": {"customer": it.id, "total": it.spent}, "at": it.time} for it in buyers(USERS)
    ]
    drafted = Drafted(tmp_path, seen, write(tmp_path / "orders.jsonl", rows))
    assert results(drafted.analyze()) == truth(USERS)


def test_two_spellings_of_an_arm_are_remarked_on(tmp_path):
    rows = ({"arm": ("control", "test", "Test")[n % 3], "reward": n % 2} for n in range(90))
    assert Drafted(tmp_path, write(tmp_path / "log.csv", rows)).says("differ only in case")


def test_dates_with_the_day_first_get_their_format_and_a_total_is_no_arm(tmp_path):
    def table(users):
        rows = [
            {"date": f"{it.time:%d/%m/%Y}", "arm": it.arm, "spend": it.spent or 0} for it in users
        ]
        total = {"arm": "Total", "spend": sum(row["spend"] for row in rows)}
        return Drafted(tmp_path, write(tmp_path / "users.csv", [*rows, total]))

    users = shop(60, days=20)
    drafted = table(users)
    assert drafted.config["sources"]["users"]["time_format"] == "%d/%m/%Y"
    assert (drafted.settings["min_duration"], results(drafted.analyze())) == ("7d", truth(users))
    assert table(users[:20]).says("times cannot be read", "time_format")
