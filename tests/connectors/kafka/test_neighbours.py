"""An experiment's report is the same alone and beside others. No broker is needed."""

import json

import pytest

from streaming_ci.connectors._addressing import REWARD, Event
from streaming_ci.connectors._config import load_config
from tests import business
from tests.support import assert_close, rng_for, seeds
from tests.traffic import START

from .offline import OfflineWorker, reports_of

OPENING = START // 1000
OTHER_METRICS = {"revenue": {"when": {"event": "purchase"}, "value": "price"}}
EXPERIMENTS = {
    "plain": business.settings(60),
    "alike": business.settings(900),
    # With equal weights, effective pulls would meet a warning's limit but for rounding.
    "split": business.settings(900, arms=["a", "b"], split="even", reward_window=20),
    "patient": business.settings(900, reward_window=150),
    "later": business.settings(900, start=OPENING + 90),
    "history": business.sharper_settings(900),
    "priced": business.settings(900, metrics=OTHER_METRICS),
}


def config_of(experiments):
    tables = {"kafka": {"topics": ["all"]}, "sources": {"all": {"alias": "login"}}}
    return load_config(tables | {"experiments": experiments})


def some(names):
    return config_of({name: EXPERIMENTS[name] for name in names})


def encoded(rows):
    return [json.dumps(row).encode() for row in rows]


def shop(bot_orders=0, outsiders=0):
    """12,000 users who order alike in both arms. In one they log in, 20 minutes after the order.

    One user in a hundred is in a second experiment too.
    """
    rows = []
    for user in range(12_000):
        time, cookie, arm = OPENING + user / 20, f"cookie{user}", "ab"[user % 2]
        exposure = {"user_id": cookie, "arm": arm, "timestamp": time}
        order = {"event": "purchase", "amount": 3, "timestamp": time + 1}
        rows.append(exposure | {"experiment": "first"})
        if user % 100 == 0:
            rows.append(exposure | {"experiment": "second"})
        if arm == "a":
            rows.append(order | {"user_id": cookie})
        else:
            rows.append(order | {"login": f"user{user}"})
            rows.append({"user_id": cookie, "login": f"user{user}", "timestamp": time + 1201})
    for number, id in enumerate(["bot"] * bot_orders + [f"o{it}" for it in range(outsiders)]):
        time = OPENING + 700 + number / 100
        rows.append({"event": "purchase", "amount": 3, "user_id": id, "timestamp": time})
    return encoded(sorted(rows, key=lambda row: row["timestamp"]))


def first_of(records, *others):
    metrics = {"revenue": business.METRICS["revenue"]}
    own = {"arms": ["a", "b"], "split": "even", "reward_window": "1h", "metrics": metrics}
    experiments = dict.fromkeys(["first", *others], business.settings(12_000, **own))
    return reports_of(config_of(experiments), records, piece=16_000)[0]["first"]


def means(report):
    return [row["sample_mean"] for row in report["arms"]]


def test_a_small_neighbour_flushes_no_order_that_waits_for_its_link():
    beside = first_of(records := shop(), "second")
    assert means(beside) == [3, 3]
    assert_close(beside, first_of(records))


def test_a_bot_flushes_no_order_that_waits_for_its_link():
    report = first_of(shop(bot_orders=12_000))
    assert (means(report), report["counts"]["late"]) == ([3, 3], 0)


def test_orders_that_a_crowd_has_flushed_before_their_links_count_as_lost():
    report = first_of(shop(outsiders=7000))
    assert means(report) == [3, 1.5]  # of 13,000 actions, the first 3,000 had to go
    assert report["counts"]["late"] == 3000
    assert "data_loss" in report["decision"]["blocked_by"] and not report["decision"]["winner"]


def unruly_rows(rng, lateness, length=1200):
    """With logins, retries, bad values, a bot, stragglers, and exposures that are actions too."""
    for step in range(length):
        second = OPENING + step // 4
        if lateness > 5 and step % 4 == 0:
            # Records that come after the grace go by the partition's clock, which any experiment's
            # records move. These keep it the same whichever experiments read the partition.
            tick = {"event": "purchase", "amount": 1, "price": 1, "timestamp": second}
            yield from (tick, tick)
        person = step // 16 + int(rng.integers(-5, 5))
        row = {"user_id": f"{rng.choice(['d', 'd', 'e'])}{person}"} if rng.random() < 0.9 else {}
        row |= {"login": f"u{person}"} if rng.random() < 0.25 else {}
        if rng.random() < 0.4 and row:
            row |= {"experiment": str(rng.choice(list(EXPERIMENTS))), "arm": "ab"[step % 2]}
            row |= {"propensities": [0.4, 0.4, 0.2]} if row["experiment"] != "split" else {}
            row |= {"arm": "z"} if rng.random() < 0.05 else {}
        elif rng.random() < 0.15:
            row = {"user_id": "bot"}
        if "arm" not in row or rng.random() < 0.3:
            row["event"] = str(rng.choice(["purchase", "rating", "refund", "page_view"]))
            row["amount"] = "free" if rng.random() < 0.01 else int(rng.integers(40))
            row["amount"] = f"{rng.choice(['$', '€'])}5" if step < 40 else row["amount"]
            row["price"] = f"{rng.choice(['$', '€'])}5"
            row["id"] = int(rng.integers(4))
        yield row | {"timestamp": second - int(rng.integers(lateness)) * (rng.random() < 0.2)}


def reports_after_each_part(parts, rosters, rng):
    """Each part is read by its roster, in random pieces with a restart after some."""
    worker, reports = OfflineWorker(some(rosters[0])), []
    for part, roster in zip(parts, rosters, strict=True):
        worker.configure(some(roster))
        cut = int(rng.integers(1, len(part)))
        for piece in (part[:cut], part[cut:]):
            worker.read(piece, restart=rng.random() < 0.4)
        reports.append(worker.reports())
    return [*reports, worker.drain()]


@pytest.mark.parametrize("lateness", [4, 40], ids=["within the grace", "after it"])
@seeds(1, long=15)
def test_no_neighbour_restart_or_change_of_config_changes_a_report(seed, lateness, monkeypatch):
    small = {
        "outsiders.OUTSIDERS_ACTIONS": 12,
        "outsiders.BUSY_ACTIONS": 2,
        "outsiders._LEAST_PATIENCE": 0,
        "traces.MAX_TRACES": 30,
        "traces.PRUNE_EVERY": 7,
        "stream._QUEUED_FOR_EACH": 50,
    }
    for name, value in small.items():
        monkeypatch.setattr(f"streaming_ci._join.by_unit.{name}", value)
    rng = rng_for(seed)
    records = encoded(unruly_rows(rng, lateness))
    third = len(records) // 3 + 1
    parts = [records[start : start + third] for start in range(0, len(records), third)]
    # Each experiment comes at the start of some part, and most stay to the end.
    spans = {name: range(rng.choice([0, 0, 1]), rng.choice([2, 3, 3, 3])) for name in EXPERIMENTS}
    spans |= {"priced": range(3), "alike": range(3)}
    rosters = [
        [str(name) for name in rng.permutation(list(spans)) if part in spans[name]]
        for part in range(3)
    ]
    together = reports_after_each_part(parts, rosters, rng)
    for name, span in spans.items():
        by_itself = [[name] if part in span else ["priced"] for part in range(3)]
        alone = reports_after_each_part(parts, by_itself, rng)
        # Without the ticks, a neighbour's records may close a window sooner, to the same end.
        for look in range(4) if lateness > 5 else [3]:
            if name in together[look]:
                assert_close(together[look][name], alone[look][name])
    totals = [report["counts"] | report["units"] for each in together for report in each.values()]
    for count in ("late", "duplicate", "rejected", "waiting", "links", "merged", "crossover"):
        assert any(each[count] for each in totals), count


def test_experiments_share_a_pipeline_if_they_make_the_same_of_every_action():
    guarded = {"revenue": OTHER_METRICS["revenue"] | {"guardrail": 1, "goal": "minimize"}}
    capped = {"revenue": OTHER_METRICS["revenue"] | {"cap": 9}}
    more = {
        "guarded": business.settings(9, metrics=guarded),
        "capped": business.settings(9, metrics=capped),
        "by device": business.settings(9, unit="device"),
    }
    tracked = OfflineWorker(config_of(EXPERIMENTS | more)).ledger.tracked
    leaders = [each.pipeline.leader for each in tracked.values()]
    assert leaders == ["plain"] * 5 + ["history", "priced", "priced", "capped", "by device"]


def test_an_action_that_only_some_still_hold_counts_once_for_each_that_has_read_it():
    ledger = OfflineWorker(some(["plain", "alike", "split"])).ledger
    ledger.separate()
    for name, watermark in (("plain", 9), ("alike", 0)):
        ledger.tracked[name].pipeline.hold([Event(5, 0, 0, REWARD, "u", bytes(40))], watermark)
    ledger.combine(ledger.tracked)
    group = ledger.tracked["plain"].pipeline
    group.advance(9)
    assert [group.unit_counts(name).waiting for name in group.members] == [1, 1, 0]


def test_a_snapshot_has_the_outsiders_of_a_whole_group_about_once():
    order = {"event": "purchase", "amount": 3}
    records = encoded(order | {"user_id": it, "id": it, "timestamp": it} for it in range(3000))
    sizes = []
    for count in (2, 20):
        worker = OfflineWorker(config_of({f"e{it}": EXPERIMENTS["alike"] for it in range(count)}))
        worker.read(records, restart=True)
        assert {report["units"]["waiting"] for report in worker.reports().values()} == {2993}
        sizes.append(len(worker.ledger.snapshot()))
    assert sizes[1] < 1.5 * sizes[0]
