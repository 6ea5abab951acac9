"""A winner that may rest on the actions that count for nobody."""

import pytest

from streaming_ci import Experiment, UnitJoin

USERS = 1000  # in each arm


def shop(buyers, lost=(0, 0), id="undefined", outsiders=0, unnamed_users=0, **settings):
    """Give the report of a shop where so many of each arm buy, and of those so many under `id`."""
    metrics = {"bought": {"when": {"event": "buy"}, "aggregate": "any"} | settings}
    experiment = Experiment(["a", "b"], 2 * USERS, split="even", metrics=metrics)
    join = UnitJoin(experiment, reward_window=10)
    for user in range(2 * USERS):
        arm, rank = user % 2, user // 2 * 619 % USERS
        join.expose(f"u{user}", "ab"[arm], timestamp=0)
        if rank < buyers[arm]:
            join.action(id if rank < lost[arm] else f"u{user}", {"event": "buy"}, timestamp=0)
    for user in range(outsiders):
        join.action(f"outsider {user}", {"event": "buy"}, timestamp=0)
    for user in range(unnamed_users):
        join.expose(id, "ab"[user % 2], timestamp=0)
    join.advance()
    return join.report()


def message(report, code):
    (found,) = [each.message for each in report.warnings if each.code == code]
    return found


@pytest.mark.parametrize(
    ("id", "outsiders", "goal"),
    [("undefined", 0, "maximize"), ("guest", 3000, "minimize"), (None, 3000, "maximize")],
)
def test_equal_arms_have_no_winner_if_one_loses_its_actions(id, outsiders, goal):
    report = shop((300, 300), (120, 0), id, outsiders, goal=goal)
    assert (report.decision.winner, report.decision.blocked_by) == (None, ["lost_actions"])
    text = message(report, "lost_actions")
    assert text.startswith(f"120 of the {600 + outsiders:,} actions")
    assert ("placeholder" in text, "alias" in text) == (bool(id), not id)


def test_the_hint_names_a_placeholder_too_and_blocks_nothing_where_no_arm_would_win():
    report = shop((300, 300), (60, 60))
    assert not report.decision.blocked_by
    assert "placeholder" in message(report, "unnamed_actions")


@pytest.mark.parametrize(
    "case",
    [
        {"buyers": (300, 380), "lost": (6, 6)},
        {"buyers": (300, 380), "outsiders": 3000},
        {"buyers": (200, 500), "lost": (30, 75)},
        {"buyers": (200, 500), "lost": (30, 75), "id": None},
        {"buyers": (390, 510), "lost": (90, 110), "id": None, "unnamed_users": 580},
        {"buyers": (300, 450), "lost": (15, 20), "id": None, "outsiders": 3000},
    ],
    ids=["few", "outsiders", "wide lead", "wide lead, no id", "no consent", "outsiders, no id"],
)
def test_a_winner_stands_if_the_loss_cannot_account_for_it(case):
    assert shop(**case).decision.winner == "b"


@pytest.mark.parametrize(("lost", "winner"), [(0, "b"), (150, None)])
def test_a_guardrail_does_not_hold_by_losing_its_actions(lost, winner):
    metrics = {
        "bought": {"when": {"event": "buy"}, "aggregate": "any"},
        "failed": {"when": {"event": "fail"}, "aggregate": "any", "goal": "minimize"},
    }
    metrics["failed"]["guardrail"] = 0.1
    experiment = Experiment(["a", "b"], 2 * USERS, split="even", metrics=metrics, primary="bought")
    join = UnitJoin(experiment, reward_window=10)
    for user in range(2 * USERS):
        arm, rank = user % 2, user // 2 * 619 % USERS
        join.expose(f"u{user}", "ab"[arm], timestamp=0)
        if rank < (200, 500)[arm]:
            join.action(f"u{user}", {"event": "buy"}, timestamp=0)
        if rank < 100 + arm * lost:
            join.action(f"u{user}" if rank < 100 else "undefined", {"event": "fail"}, timestamp=0)
    join.advance()
    assert join.report().decision.winner == winner
