"""Exports that invite a wrong guess: `init` guesses right, or says what it is unsure of."""

import json
import re
import shlex
from dataclasses import replace

import pytest

from streaming_ci.connectors._analysis import names_a_unit
from tests.support import command

from .kit import LATER, SOON, Drafted, bought, buyers, results, shop, truth, write
from .test_vendors import called, hog

USERS = shop(60)
BUYERS = buyers(USERS)


def noise(user):
    return int(user.id[1:]) % 7


def converted(user):
    return int(bought(user))


def took_it_up(user):
    return int(user.arm == "test" and bought(user))


def table(folder, columns, users=USERS):
    columns = {"variant": lambda user: user.arm} | columns
    rows = (
        {"user_id": user.id} | {name: cell(user) for name, cell in columns.items() if cell}
        for user in users
    )
    return write(folder / "users.csv", rows)


@pytest.mark.parametrize(
    ("other", "goal", "remark"),
    [
        ("discount_amount", "converted", "costs or durations"),
        ("ShippingAmount", "basket_size", "costs or durations"),
        ("days_to_purchase", "converted", "costs or durations"),
        ("checkout_seconds", "churned", "costs or durations"),
        ("revenue_last_month", "converted", "known beforehand"),
        ("lifetime_spend", "has_clicked", "known beforehand"),
        ("sales_tax", "revenue_before_tax", "costs or durations"),
        ("basket_size", "revenue_after_refunds", "might as well"),
        ("gift_revenue", "orders", "might as well"),
        ("abandoned_checkout", "clicks", "might as well"),
        ("converted", "total_revenue_30_days", "might as well"),
    ],
)
def test_a_plain_goal_picks_the_winner_and_the_other_column_is_named(tmp_path, other, goal, remark):
    drafted = Drafted(tmp_path, table(tmp_path, {other: noise, goal: converted}))
    assert drafted.settings["primary"] == goal
    assert drafted.says(f"'{other}'", remark)


def test_a_goal_with_a_qualifier_is_doubted_even_alone_and_a_plain_one_is_not(tmp_path):
    assert Drafted(tmp_path, table(tmp_path, {"tip_amount": noise})).says("picks the winner")
    assert "picks the winner" not in Drafted(tmp_path, table(tmp_path, {"revenue": noise})).said


def test_a_table_of_only_durations_is_refused_with_flags_that_read_it(tmp_path):
    path = table(tmp_path, {"load_time_ms": noise})
    outcome = command("init", path, "-o", tmp_path / "c")
    assert outcome.refused("costs or durations")
    flags = shlex.split(re.search("analyze with (.*?),", outcome.err)[1])
    report = command("analyze", path, *flags, "--split", "even", "--json").report
    assert results(report) == truth(USERS, value=noise)


@pytest.mark.parametrize(
    ("column", "cell", "remark"),
    [
        ("days_to_order", lambda it: noise(it) if bought(it) else None, "0 would mean at once"),
        ("amount", lambda it: 9 if it.arm == "test" else 12, "one value in each arm"),
        ("currency", lambda it: "EUR" if noise(it) else "JPY", "currencies 'EUR', 'JPY'"),
        ("status", lambda it: "paid" if noise(it) else "void", "statuses 'paid', 'void'"),
        ("converted", lambda it: "won" if bought(it) else "lost", "might pick the winner"),
        ("converted", lambda it: 2 - bought(it), "runs from 1 to 2"),
        ("revenue", lambda it: it.spent or -999, "down to -999"),
    ],
)
def test_a_column_that_is_not_what_it_seems(tmp_path, column, cell, remark):
    assert Drafted(tmp_path, table(tmp_path, {column: cell, "clicks": noise})).says(remark)


@pytest.mark.parametrize(
    ("column", "rival", "labels"),
    [
        ("group", "treated", ("control", "test")),
        ("mailing", "treatment", ("Control Group", "letter")),
        ("assignment", "is_treated", ("A", "B")),
        ("test_group", "treatment", ("A", "B")),
    ],
)
def test_uptake_is_not_taken_for_the_arm(tmp_path, column, rival, labels):
    columns = {rival: took_it_up, column: lambda user: labels[user.arm == "test"]}
    path = table(tmp_path, columns | {"variant": None, "converted": converted})
    drafted = Drafted(tmp_path, path)
    assert results(drafted.analyze()) == truth(USERS, labels, bought)
    assert list(drafted.settings["metrics"]) == ["converted"]
    assert drafted.says(f"'{column}' is taken for the arm, but '{rival}'")


def test_a_small_control_group_is_found(tmp_path):
    users = [replace(it, arm="test" if n % 200 else "control") for n, it in enumerate(shop(600))]
    columns = {"variant": None, "treatment": took_it_up, "group": lambda user: user.arm}
    drafted = Drafted(tmp_path, table(tmp_path, columns | {"clicks": noise}, users))
    assert drafted.config["sources"]["users"]["arm"] == "group"


def test_a_column_that_may_be_uptake_is_doubted_even_alone(tmp_path):
    path = table(tmp_path, {"variant": None, "treated": took_it_up, "clicks": noise})
    assert Drafted(tmp_path, path).says("'treated' is taken for the arm", "took up")


def test_uptake_in_another_file_is_no_exposure(tmp_path):
    seen = [{"user_id": it.id, "group": it.arm, "timestamp": it.time} for it in USERS]
    used = [{"user_id": it.id, "treated": took_it_up(it), "timestamp": it.time} for it in USERS]
    files = write(tmp_path / "people.csv", seen), write(tmp_path / "usage.csv", used)
    assert Drafted(tmp_path, *files).settings["arms"] == ["control", "test"]


def test_results_beside_the_arms_are_not_dropped_in_silence_for_actions(tmp_path):
    seen = table(tmp_path, {"timestamp": lambda user: user.time, "converted": converted})
    clicks = write(tmp_path / "clicks.csv", ({"user_id": it.id, "at": it.time} for it in USERS))
    assert Drafted(tmp_path, seen, clicks).says("the columns 'converted' beside the arms")


def stream(properties, buyers=BUYERS):
    rows = [called(user, user.arm) for user in USERS]
    rows += [hog(it, "purchase", properties(it), it.time + SOON) for it in buyers]
    return [*rows, hog(USERS[0], "$pageview", {}, LATER)]


@pytest.fixture
def draft(tmp_path):
    return lambda rows: Drafted(tmp_path, write(tmp_path / "events.jsonl", rows))


def test_an_amount_with_an_unusual_name_is_taken_and_the_other_numbers_are_listed(draft):
    def properties(user):
        others = {"total_items": 2, "shipping": {"amount": 5}, "$set": {"revenue": 900}}
        return others | {"order_id": 7, "$screen_width": 390, "order_total_value": user.spent}

    drafted = draft(stream(properties))
    assert results(drafted.analyze()) == truth(USERS)
    assert drafted.says("'properties.order_total_value' is taken for the amount")
    assert drafted.says("fields 'properties.total_items', 'properties.shipping.amount' of")


@pytest.mark.parametrize(("field", "value"), [("betrag", 20), ("revenue", "twenty")])
def test_an_amount_that_cannot_be_taken_is_listed(draft, field, value):
    drafted = draft(stream(lambda user: {field: value}))
    assert drafted.says(f"the fields 'properties.{field}' of 'purchase'")
    assert drafted.says("counts only who did it")


def test_json_text_that_does_not_parse_is_counted_as_that(tmp_path):
    rows = stream(lambda user: {"revenue": user.spent})
    rows = [row | {"properties": json.dumps(row["properties"])} for row in rows]
    for row in (*rows[3:6], rows[-2]):
        row["properties"] = row["properties"][:-1]
    drafted = Drafted(tmp_path, write(tmp_path / "events.csv", rows))
    assert drafted.says(f"4 of {len(rows)} rows", "'properties' cannot be read: not valid JSON")
    assert drafted.analyze("--skip-invalid")["counts"]["rejected"] == 4
    assert not re.search("not a number|is empty|exposures with no", drafted.said)


@pytest.mark.parametrize(
    ("id", "remark"),
    [
        ("undefined", "only a placeholder for an id, 'undefined'"),
        (None, "name no user"),
        ("-1", "the id '-1', which may be a placeholder"),
    ],
)
def test_actions_with_no_real_id_are_counted(draft, id, remark):
    nameless = [replace(user, id=id) for user in BUYERS[:12]]
    drafted = draft(stream(lambda user: {"revenue": user.spent}, nameless + BUYERS[12:]))
    assert drafted.says(f"12 of {len(BUYERS)} 'purchase' actions", remark)


@pytest.mark.parametrize("column", ["clinic_id", "cluster_id", "person_id", "cookie_id"])
def test_analyze_knows_the_units_that_init_does(column):
    assert names_a_unit(column)
