"""A worker with an older config leaves the work of a newer one alone."""

import signal

import pytest

from streaming_ci.connectors.kafka import Refusal, Worker
from tests.traffic import ARMS, START

from .kit import PLAIN, observation, toml, wait_for

OWN = PLAIN["checkout"]
ARCHIVED = {"archived": True}
EVEN = {"from": START, "weights": {"a": 1, "b": 1, "c": 1}}
RAMP = {"from": "2100-01-01T00:00:00Z", "weights": {"a": 2, "b": 1, "c": 1}}
OLD = {"banner": OWN, "checkout": OWN, "ramp": OWN | {"split": [EVEN]}}
CHANGES = {
    "archiving": {"banner": ARCHIVED},
    "an experiment": {"search": OWN},
    "an arm": {"checkout": OWN | {"arms": [*ARMS, "d"]}},
    "a period": {"ramp": OWN | {"split": [EVEN, RAMP]}},
}
NEW = OLD | {name: table for change in CHANGES.values() for name, table in change.items()}


def events(*names):
    return [
        observation(step, experiment=name, timestamp=START + step)
        for name in names
        for step in range(10)
    ]


def saved_by(kit):
    return [(each.key(), each.value()) for each in kit.read(kit.state) + kit.read(kit.estimates)]


@pytest.mark.parametrize(
    "change",
    [pytest.param(each, id=name, marks=pytest.mark.full_only) for name, each in CHANGES.items()]
    + [pytest.param(NEW, id="all")],
)
def test_a_drain_with_an_older_config_writes_nothing(kit, change):
    kit.topic()
    kit.produce(events(*OLD))
    stalled = Worker(kit.config(OLD))
    kit.drain(kit.config(OLD))
    kit.drain(kit.config(OLD | change))
    before = saved_by(kit)
    with pytest.raises(Refusal, match="newer config"):
        stalled.run(drain=True)
    assert saved_by(kit) == before


@pytest.mark.long
def test_a_stalled_worker_stands_aside_until_it_has_the_new_config(kit):
    kit.topic()
    kit.produce(events(*OLD))
    stalled = kit.start(kit.config(OLD, session_timeout="2s")).says("Working on")
    wait_for(lambda: kit.step("banner") == 10)
    stalled.send_signal(signal.SIGSTOP)
    with Worker(kit.config(NEW, session_timeout="2s")):
        wait_for(lambda: "search" in kit.latest())
        written = len(kit.reports())
        kit.produce(events("banner"))  # so that it has something to commit when it wakes
        stalled.send_signal(signal.SIGCONT)
        stalled.says("Standing aside", 30)
        kit.produce(events("search"))
        wait_for(lambda: kit.step("search") == 10)
    (kit.folder / "worker0.toml").write_text(toml(kit.config(NEW, session_timeout="2s")))
    kit.produce(events("search"))
    wait_for(lambda: kit.step("search") == 20)
    assert (kit.latest()["banner"]["state"], kit.step("banner")) == ("archived", 10)
    for report in kit.reports()[written:]:
        assert report["state"] != "paused" and report["experiment"] != "banner"


@pytest.mark.long
def test_a_newer_config_that_is_saved_while_a_worker_joins_is_left_alone(kit, monkeypatch):
    kit.topic()
    kit.produce(events(*OLD))
    late = Worker(kit.config(OLD))
    join = late._status.group_wait.join

    def join_after_another_has_saved(cluster):
        kit.drain(kit.config(NEW))
        return join(cluster)

    monkeypatch.setattr(late._status.group_wait, "join", join_after_another_has_saved)
    with pytest.raises(Refusal, match="newer config"):
        late.run(drain=True)
    assert len(kit.latest()["checkout"]["arms"]) == 4


def test_an_archived_report_outlives_a_restart_with_an_old_table(kit):
    kit.topic()
    kit.produce(events("checkout"))
    kit.drain(kit.config(PLAIN))
    kit.drain(kit.config({"checkout": OWN | {"level": 0.9}}))
    last = kit.drain(kit.config({"checkout": ARCHIVED}))
    kit.produce(events("checkout"))
    assert kit.drain(kit.config(PLAIN)) == last
    assert "'checkout' was archived" in kit.run(kit.config(PLAIN), name="check", code=1)
    again = kit.drain(kit.config({"checkout": OWN | {"start": "earliest"}}))["checkout"]
    assert (again["state"], again["step"]) == ("running", 20)
