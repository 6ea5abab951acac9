"""`init` and then `analyze`, on streams as their vendors write them."""

import json
from dataclasses import replace

import pytest

from tests.support import DATA, command

from .kit import LATER, SOON, Drafted, bought, buyers, results, shop, truth, write

USERS = shop()
ORDINARY = sorted((DATA / "ordinary").glob("*.jsonl.gz"))


@pytest.mark.parametrize("path", ORDINARY, ids=lambda path: path.name.split(".")[0])
def test_each_ordinary_stream_gives_its_truth(path, tmp_path):
    drafted = Drafted(tmp_path, path)
    report = drafted.analyze()
    counts = [(pulls, round(total)) for _, pulls, total in results(report, "purchase")]
    assert counts == [(1474, 433), (1526, 446)]
    assert drafted.settings["metrics"][report["primary"]]["value"] == "properties.revenue"
    assert report["units"]["merged"] == 0
    # All its users came within a day.
    assert drafted.says("span only 0.6 days", "min_duration")
    assert (report["decision"]["winner"], drafted.settings["min_duration"]) == (None, "7d")


def hog(user, event, properties, time=None):
    return {
        "event": event,
        "distinct_id": user.id,
        "timestamp": time or user.time,
        "properties": properties,
    }


def called(user, response, flag="checkout"):
    properties = {"$feature_flag": flag, "$feature_flag_response": response}
    return hog(user, "$feature_flag_called", properties)


def posthog(users, response=lambda user: user.arm, amount=lambda user: user.spent):
    rows = [called(user, response(user)) for user in users]
    rows += [hog(it, "purchase", {"revenue": amount(it)}, it.time + SOON) for it in buyers(users)]
    return [*rows, hog(users[0], "$pageview", {}, LATER)]


@pytest.fixture
def draft(tmp_path):
    return lambda rows, *flags: Drafted(tmp_path, write(tmp_path / "events.jsonl", rows), *flags)


def test_a_clean_export_of_over_a_week_raises_no_doubt(draft):
    drafted = draft(posthog(USERS))
    assert drafted.said == "Left out: the actions '$pageview', which are sent automatically.\n"
    assert results(drafted.analyze()) == truth(USERS)


@pytest.mark.parametrize(
    ("odd", "remark"), [(None, "is empty in 1 of"), (-700.0, "is negative in 1 of")]
)
def test_an_odd_amount_leaves_revenue_the_primary_metric(draft, odd, remark):
    first = buyers(USERS)[0]

    def amount(user):
        return odd if user is first else user.spent

    clicks = [hog(user, "click", {}, user.time + SOON) for user in USERS[::2]]
    drafted = draft(posthog(USERS, amount=amount) + clicks)
    report = drafted.analyze()
    assert results(report) == truth(USERS, value=lambda user: amount(user) or 0)
    assert results(report, "purchase") == truth(USERS, value=bought)
    assert drafted.says("'properties.revenue'", remark)


def test_the_cap_is_of_a_users_total_and_not_of_one_order(draft):
    orders = [hog(it, "purchase", {"revenue": it.spent}, it.time + SOON) for it in buyers(USERS)]
    report = draft(posthog(USERS) + 3 * orders).analyze()
    assert results(report) == truth(USERS, value=lambda user: 4 * (user.spent or 0))


@pytest.mark.parametrize("label", ["disabled", False, "holdout-7", "undefined"])
def test_users_outside_the_experiment_are_no_arm(draft, label):
    outsiders = [replace(user, id=f"o{user.id}", arm=label, spent=49.0) for user in USERS]
    # The flag had not loaded when these were first seen.
    early = [called(replace(user, time=user.time - SOON), label) for user in USERS[:50]]
    drafted = draft(early + posthog(USERS + outsiders))
    assert results(drafted.analyze()) == truth(USERS)
    assert drafted.says(f"250 exposures to '{str(label).lower()}'", "outside the experiment")


def test_a_misspelt_label_is_no_arm(draft):
    drafted = draft([*posthog(USERS), called(replace(USERS[0], id="qa"), "contrl")])
    assert results(drafted.analyze()) == truth(USERS)
    assert drafted.says("'contrl'", "too few")


@pytest.mark.parametrize("labels", [(False, True), ("disabled", "enabled"), ("off", "on")])
def test_a_flag_that_is_off_or_on_has_off_for_its_baseline(draft, labels):
    drafted = draft(posthog(USERS, lambda user: labels[user.arm == "test"]))
    assert results(drafted.analyze()) == truth(USERS, [str(each).lower() for each in labels])
    assert drafted.says("only off or on")


def test_a_switch_beside_an_experiment_is_taken_only_by_name(draft, tmp_path):
    rows = posthog(USERS) + [called(user, user.arm == "test", "dark-mode") for user in USERS]
    drafted = draft(rows)
    assert list(drafted.config["experiments"]) == ["checkout"]
    assert drafted.says("'dark-mode'", "--name")
    report = draft(rows, "--name", "dark-mode").analyze()
    assert (report["experiment"], results(report)) == ("dark-mode", truth(USERS, ["false", "true"]))
    misspelt = command(
        "init", tmp_path / "events.jsonl", "--name", "darkmode", "-o", tmp_path / "c"
    )
    assert misspelt.refused("did you mean 'dark-mode'")


def test_a_flag_whose_variant_is_apart_from_its_value(draft):
    rows = posthog(USERS, lambda user: True)
    for row, user in zip(rows, USERS, strict=False):
        row["properties"]["$feature_flag_variant_key"] = user.arm
    assert results(draft(rows).analyze()) == truth(USERS)


@pytest.mark.long
def test_exposures_in_a_field_of_their_own_beside_the_vendors(draft):
    seen = [
        hog(user, "experiment_viewed", {"experiment": "banner", "variant": user.arm})
        for user in USERS[:150]
    ]
    rows = [*posthog(USERS), *seen, called(USERS[0], None)]
    drafted = draft(rows)
    assert results(drafted.analyze()) == truth(USERS)
    assert drafted.says("'banner'", "only one field")
    assert drafted.says("1 exposures with no 'properties.$feature_flag_response'")
    assert results(draft(rows, "--name", "banner").analyze()) == truth(USERS[:150])


def test_a_flag_that_is_only_a_property_of_other_events(draft, tmp_path):
    def flags(user):
        return {"$feature/checkout": user.arm, "$feature/banner": "ab"[int(user.id[1:]) % 2]}

    # The first event of each user is a call to another flag.
    rows = [called(user, True, "dark-mode") for user in USERS]
    for row, user in zip(rows, USERS, strict=True):
        row["properties"] |= flags(user)
    rows += [
        hog(it, "purchase", flags(it) | {"total": it.spent}, it.time + SOON) for it in buyers(USERS)
    ]
    rows.append(
        hog(replace(USERS[0], id="outsider"), "$pageview", {"$feature/checkout": False}, LATER)
    )
    drafted = draft(sorted(rows, key=lambda row: row["timestamp"]))
    report = drafted.analyze()
    assert (report["experiment"], results(report)) == ("checkout", truth(USERS))
    assert results(drafted.on_a_topic(tmp_path / "events.jsonl")) == truth(USERS)
    assert drafted.says("'banner'", "--name")
    assert drafted.says("no exposures of its own")


@pytest.mark.parametrize("is_recent", [False, True])
def test_posthogs_capture_topic_has_the_event_inside_data(draft, tmp_path, is_recent):
    def captured(number, row):
        time = row.pop("timestamp")
        record = {"uuid": f"e{number}", "distinct_id": row["distinct_id"], "data": json.dumps(row)}
        if is_recent:
            return record | {"event": row["event"], "timestamp": time, "now": LATER}
        return record | {"now": time}

    rows = posthog(USERS)
    for row in [row for row in rows if row["event"] == "purchase"]:
        visitor, row["distinct_id"] = row["distinct_id"], f"customer-{row['distinct_id']}"
        rows.append(row | {"event": "$identify", "properties": {"$anon_distinct_id": visitor}})
    rows.sort(key=lambda row: row["timestamp"])
    drafted = draft(captured(*each) for each in enumerate(rows))
    assert results(drafted.analyze()) == truth(USERS)
    assert results(drafted.on_a_topic(tmp_path / "events.jsonl")) == truth(USERS)


def segment(exposure, id_field="anonymousId"):
    def track(user, event, properties, time):
        return {id_field: user.id, "event": event, "properties": properties, "timestamp": time}

    rows = [track(user, "Experiment Viewed", exposure(user), user.time) for user in USERS]
    # A product has a variant too, and a price.
    rows += [track(it, "Product Viewed", {"variant": "red", "price": 9}, it.time) for it in USERS]
    rows += [
        track(it, "Order Completed", {"total": it.spent}, it.time + SOON) for it in buyers(USERS)
    ]
    rows.append(track(USERS[0], "Product Viewed", {}, LATER))
    return [row | {"messageId": f"m{number}"} for number, row in enumerate(rows)]


def numbered(user):
    return 2 if user.arm == "control" else 1


def test_numbered_variations_go_by_their_names(draft):
    rows = segment(
        lambda it: {"experiment_id": "x", "variation_id": numbered(it), "variation_name": it.arm}
    )
    assert results(draft(rows).analyze()) == truth(USERS)


@pytest.mark.long
def test_a_variation_that_was_renamed_keeps_its_number_and_control_is_the_baseline(draft):
    def exposure(user):
        name = "Control" if user.arm == "control" else f"Test {user.time.day // 7}"
        return {"experiment_id": "x", "variation_id": numbered(user), "variation_name": name}

    assert results(draft(segment(exposure)).analyze()) == truth(USERS, ["2", "1"])


def test_segment_with_names_alone(draft):
    rows = segment(lambda user: {"experiment_name": "Checkout", "variation_name": user.arm})
    report = draft(rows).analyze()
    assert (report["experiment"], results(report)) == ("Checkout", truth(USERS))


def test_segment_from_a_server_has_no_anonymous_id(draft):
    rows = segment(lambda user: {"experiment_id": "x", "variation_id": user.arm}, "userId")
    assert results(draft(rows).analyze()) == truth(USERS)


@pytest.mark.parametrize("spelt", [str, pytest.param(str.upper, marks=pytest.mark.long)])
def test_segments_warehouse_has_each_event_in_tracks_and_in_a_table_of_its_own(tmp_path, spelt):
    def row(name, time, **cells):
        return {"id": name, "anonymous_id": None, "user_id": None, "timestamp": time} | cells

    def track(event, user, time, **cells):
        text = event.replace("_", " ").title()
        return row(event + user.id, time, event=event, event_text=text, **cells)

    seen = [track("experiment_viewed", it, it.time, anonymous_id=it.id) for it in USERS]
    orders = [
        track("order_completed", it, it.time + SOON, user_id=f"c{it.id}") for it in buyers(USERS)
    ]
    added = [track("product_added", it, it.time, anonymous_id=it.id) for it in USERS[::2]]
    signups = [track("signed_up", it, it.time, anonymous_id=it.id) for it in USERS[::3]]
    logins, aliased = buyers(USERS)[::2], buyers(USERS)[1::2]
    tables = {
        "experiment_viewed": [
            each | {"experiment_id": "checkout", "variation_id": user.arm}
            for each, user in zip(seen, USERS, strict=True)
        ],
        "order_completed": [
            each | {"total": user.spent} for each, user in zip(orders, buyers(USERS), strict=True)
        ],
        "product_added": [each | {"variant": "red", "price": 9} for each in added],
        "tracks": seen + orders + added + signups,
        "identifies": [
            row(f"i{it.id}", it.time + SOON / 2, anonymous_id=it.id, user_id=f"c{it.id}")
            for it in logins
        ],
        "aliases": [
            row(f"a{it.id}", it.time + SOON / 2, previous_id=it.id, user_id=f"c{it.id}")
            for it in aliased
        ],
        "pages": [row("p", LATER, anonymous_id="u0")],
        "users": [{"id": f"c{user.id}", "received_at": user.time} for user in logins],
    }
    (folder := tmp_path / "warehouse").mkdir()
    for name, rows in tables.items():
        write(folder / f"{spelt(name)}.csv", ({spelt(key): it[key] for key in it} for it in rows))
    drafted = Drafted(tmp_path, folder)
    report = drafted.analyze("--as-of", LATER.isoformat())
    assert results(report) == truth(USERS)
    assert results(report, "signed_up") == truth(USERS, value=lambda it: it in USERS[::3])
    assert (report["counts"]["duplicate"], report["decision"]["blocked_by"]) == (0, [])
    assert drafted.says(f"the files of '{spelt('users')}'")


def pairs(values):
    kinds = {str: "string_value", float: "double_value"}
    return [{"key": key, "value": {kinds[type(it)]: it}} for key, it in values.items()]


def ga4(user, event, time, ecommerce=None, **parameters):
    return {
        "event_name": event,
        "event_timestamp": str(int(time.timestamp() * 1e6)),
        "user_pseudo_id": user.id,
        "event_params": pairs(parameters),
        "ecommerce": ecommerce or {},
    }


def ga4_shop(rate=lambda user: 1):
    rows = [ga4(user, "page_view", user.time) for user in USERS + USERS]
    rows += [ga4(user, "view_item", user.time, value=9.0) for user in USERS]
    for user in buyers(USERS):
        amounts = {
            "purchase_revenue": user.spent * rate(user),
            "purchase_revenue_in_usd": user.spent,
        }
        currency = "USD" if rate(user) == 1 else "JPY"
        rows.append(ga4(user, "purchase", user.time + SOON, amounts, currency=currency))
    return [*rows, ga4(USERS[0], "page_view", LATER)]


@pytest.mark.parametrize(
    ("rate", "path"),
    [
        (lambda user: 1, "ecommerce.purchase_revenue"),
        (lambda user: 150 if user.spent > 30 else 1, "ecommerce.purchase_revenue_in_usd"),
    ],
)
def test_ga4s_revenue_is_in_ecommerce_and_picks_the_winner(draft, rate, path):
    seen = [
        ga4(it, "experiment_viewed", it.time, experiment_id="x", variation_id=it.arm)
        for it in USERS
    ]
    drafted = draft(seen + ga4_shop(rate))
    report = drafted.analyze()
    assert results(report) == truth(USERS)
    assert drafted.settings["metrics"][report["primary"]]["value"] == path
    assert drafted.says("'page_view'", "sent automatically")


@pytest.mark.long
def test_firebase_has_the_arm_among_a_users_properties(draft):
    rows, arms = ga4_shop(), {user.id: str(int(user.arm == "test")) for user in USERS}
    for row in rows:
        row["user_properties"] = pairs({"firebase_exp_7": arms[row["user_pseudo_id"]]})
    assert results(draft(rows).analyze()) == truth(USERS, ["0", "1"])


@pytest.mark.long
def test_amounts_in_several_currencies_are_remarked_on(draft):
    rows = posthog(USERS)
    for number, row in enumerate(rows):
        row["properties"]["currency"] = ("EUR", "USD")[number % 2]
    assert draft(rows).says("currencies 'EUR', 'USD'")
