"""Equal arms, one of which logs in before its exposure or buys under a placeholder."""

import json

import pytest

from streaming_ci.connectors._config import load_config
from tests.connectors.kafka.offline import OfflineWorker, reports_of

from .test_identity import analysis, both_ways, buyers, config_for  # noqa: F401

USERS = 1500


def posthog(early=None, placeholder=None):
    """In each arm, three users in ten buy. The last page view is from after every window."""
    rows = []

    def send(event, id, time, **properties):
        row = {"event": event, "distinct_id": id, "properties": properties}
        rows.append(row | {"timestamp": 1.7e9 + time})

    for user in range(USERS):
        arm, time, buyer = ("control", "test")[user % 2], 100 * user, f"c{user}"
        if arm == "test" and early is not None:
            buyer = f"u{user}"
            send("$create_alias", f"c{user}", time - early, alias=buyer)
        flag = {"$feature_flag": "checkout", "$feature_flag_response": arm}
        send("$feature_flag_called", f"c{user}", time, **flag)
        if arm == "control" and placeholder and user // 2 % 10 < 2:
            buyer = placeholder
        if user // 2 % 10 < 3:
            send("purchase", buyer, time + 30)
    for user in range(100):
        send("purchase", f"outsider {user}", 100 * USERS + 86_400 + user)
    return [json.dumps(row).encode() for row in rows]


@pytest.mark.parametrize("early", [0, 5])
def test_a_login_just_before_the_exposure_holds(both_ways, early):  # noqa: F811
    report = both_ways(config_for("posthog"), posthog(early=early), [700])
    assert buyers(report) == [(750, 225), (750, 225)]


def test_an_early_login_outlasts_a_workers_restarts():
    worker = OfflineWorker(load_config(config_for("posthog")))
    for line in posthog(early=5)[:12]:
        worker.read([line], restart=True)
    units = worker.drain()["checkout"]["units"]
    assert (units["links"], units["actions"]) == (2, 5)


def test_purchases_under_a_placeholder_pick_no_winner(both_ways):  # noqa: F811
    report = both_ways(config_for("posthog"), posthog(placeholder="undefined"), [700])
    assert report["decision"]["blocked_by"] == ["lost_actions"]
    assert "placeholder" in report["warnings"][0]["message"]


def test_the_same_links_are_left_in_a_file_on_a_worker_and_beside_a_neighbour(
    both_ways,  # noqa: F811
    monkeypatch,
):
    """On a worker, an exposure with two ids also comes as a link for all the experiments."""
    monkeypatch.setattr("streaming_ci._join.by_unit.early_links.OUTSIDERS_LINKS", 3)
    rows = []
    for user in range(200):
        exposure = {"experiment": "checkout", "arm": ("control", "test")[user % 2]}
        rows += [
            {"user": f"c{user + 5}", "login": f"u{user + 5}"},
            {"user": "bot", "login": "its alias"},
            {"user": f"c{user}", "login": f"phone {user}", **exposure},
            {"user": f"u{user}", "event": "purchase"},
        ]
    lines = [json.dumps(row | {"timestamp": 1.7e9 + at}).encode() for at, row in enumerate(rows)]
    alone = both_ways(config_for(None, alias="login"), lines, [70])
    two = load_config(config_for(None, ["checkout", "search"], alias="login"))
    beside = reports_of(two, lines)[0]["checkout"]
    assert alone["counts"]["late"] and alone["units"]["actions"]
    assert (beside["counts"], beside["units"]) == (alone["counts"], alone["units"])
