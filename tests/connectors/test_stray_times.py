"""A few late times do not pass for the end of a log."""

import json

import numpy as np
import pandas as pd
import pytest

from streaming_ci import Experiment, RewardJoin, UnitJoin
from streaming_ci._base.log_end import LogEnd
from streaming_ci._base.times import DAWN, DAY, SECOND
from streaming_ci.connectors._config import load_config
from streaming_ci.connectors.kafka._history import Reach
from tests.connectors.files.test_cases import CASES, shop_config
from tests.connectors.kafka.offline import OfflineWorker
from tests.support import command, rng_for

FOLDER = CASES / "open_windows"
ORDERS = pd.read_csv(FOLDER / "orders.csv.gz")
END = pd.to_datetime(pd.read_csv(FOLDER / "exposures.csv.gz")["timestamp"]).max()


def with_strays(count, days=8):
    """Give the orders of an export that was taken too early, and some strangers' later ones."""
    times = [(END + pd.Timedelta(days=days, minutes=at)).isoformat() for at in range(count)]
    strays = {"user_id": 5, "status": "paid", "total": 9.0, "timestamp": times}
    return pd.concat([ORDERS, pd.DataFrame(strays)])


@pytest.mark.parametrize(("count", "days"), [(1, 3), (1, 8), (5, 8)])
def test_strays_do_not_hide_the_open_windows_of_an_export(tmp_path, count, days):
    with_strays(count, days).to_csv(tmp_path / "orders.csv", index=False)
    files = FOLDER / "exposures.csv.gz", tmp_path / "orders.csv", "--config", FOLDER / "shop.toml"
    result = command("analyze", *files, "--json")
    decision = result.report["decision"]
    assert (decision["winner"], decision["blocked_by"]) == (None, ["open_windows"])
    assert f"only {count} record(s) follow" in result.err


@pytest.mark.parametrize(("count", "piece"), [(1, 10_000), (5, 10_000), (5, 3)])
def test_strays_do_not_hide_the_open_windows_of_history_on_a_topic(count, piece):
    rows = pd.read_csv(FOLDER / "exposures.csv.gz").to_dict("records")
    rows += with_strays(count).to_dict("records")
    rows.sort(key=lambda row: row["timestamp"])
    lines = [json.dumps(row).encode() for row in rows]
    worker = OfflineWorker(load_config(shop_config(FOLDER)))
    written = (END + pd.Timedelta(days=30)).timestamp() * 1000
    worker.read(lines[:-9], written=written)
    for start in range(len(lines) - 9, len(lines), piece):
        worker.read(lines[start : start + piece], written=written, restart=True)
    assert worker.drain()["checkout"]["decision"]["blocked_by"] == ["open_windows"]


def test_live_traffic_keeps_no_times_though_some_of_its_events_are_late():
    reach, written = Reach(DAWN, None), np.arange(10**4, 2 * 10**4) * SECOND
    assert not reach.take(written - (np.arange(10**4) % 7 == 3) * DAY, written).any()
    assert (reach.save(), reach.time) == (None, written[-2])


@pytest.mark.parametrize("make", [UnitJoin, RewardJoin])
def test_strays_close_no_window_in_the_library_until_traffic_has_resumed(make):
    default = {} if make is UnitJoin else {"default_reward": 0}
    join = make(Experiment(["a", "b"], 999, split="even"), reward_window="1d", **default)

    def feed(join, numbers, start):
        for number in numbers:
            give = join.expose if make is UnitJoin else join.assign
            give(number, "ab"[number % 2], timestamp=start + 10 * number)
        return make.from_json(join.to_json())

    join = feed(join, range(200), 0)
    join = feed(join, range(200, 205), 3 * 86_400)
    assert join.report().step == 0
    assert feed(join, range(205, 215), 3 * 86_400).report().step == 200


def test_the_end_is_the_same_in_any_order_and_an_ordinary_log_has_no_strays():
    rng = rng_for(0)
    times = np.cumsum(rng.exponential(3600 * SECOND, 5000)).astype(np.int64)
    late = times[-1] + rng.integers(60, 90, 7) * 86_400 * SECOND
    for strays in (late[:0], late):
        end = LogEnd()
        for part in np.array_split(rng.permutation(np.append(times, strays)), 9):
            end.add(part)
            end = LogEnd(saved=end.save())
        assert (end.time, end.strays) == (times[-1], len(strays))
