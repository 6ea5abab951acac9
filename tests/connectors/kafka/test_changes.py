"""Experiments that are added, changed, paused and archived, with and without a restart."""

import json
import time

import pytest
from confluent_kafka import TopicPartition

from streaming_ci import Experiment
from streaming_ci.connectors.kafka import Refusal, Worker
from tests.support import assert_close
from tests.traffic import ARMS, START, calm_pass, traffic, without_warnings

from .kit import PATIENT, PLAIN, joined, observation, toml, wait_for

LENGTH = 1500


def both(length=LENGTH):
    logs = {
        name: traffic(seed, length, name=name) for seed, name in enumerate(["checkout", "search"])
    }
    return logs, sorted(
        (each for log in logs.values() for each in log), key=lambda each: each["timestamp"]
    )


def assert_exact(report, events, length=LENGTH):
    assert_close(without_warnings(report), calm_pass(events, length, report["experiment"]))


def test_a_running_worker_follows_its_folder(kit, tmp_path, caplog):
    kit.topic(2), kit.topic(2)
    (logs, events), folder = both(), tmp_path / "config"
    folder.mkdir()
    (folder / "worker.toml").write_text(
        toml({"kafka": kit.config({}, grace="5m", **PATIENT)["kafka"]})
    )
    parts = iter(events[at * len(events) // 4 : (at + 1) * len(events) // 4] for at in range(4))

    def edit(name, **settings):
        (folder / f"{name}.toml").write_text(toml(joined(LENGTH) | settings))

    def send():
        before, part = worker._status.records, next(parts)
        kit.produce_by_user(part)
        wait_for(lambda: worker._status.records == before + len(part))

    def shows(name, condition):
        wait_for(lambda: name in (reports := worker.reports()) and condition(reports[name]))

    edit("checkout")
    with Worker(folder) as worker:
        send()
        edit("search", start="earliest")
        shows("search", lambda report: report.state == "running")
        send()
        edit("checkout", horizon=7)
        shows("checkout", lambda report: report.state == "paused")
        assert "horizon was 1500 and is now 7" in worker.reports()["checkout"].warnings[0].message
        send()
        (folder / "search.toml").write_text("arms = [")
        wait_for(lambda: "the last good one stays" in caplog.text and "search.toml" in caplog.text)
        edit("search", start="earliest")
        edit("checkout")
        shows("checkout", lambda report: report.state == "running")
        send()
    Worker(folder).run(drain=True)
    for name, report in kit.latest().items():
        assert_exact(report, logs[name])
    assert "Trying again" not in caplog.text


@pytest.mark.parametrize("partitioning", ["merged", "by_experiment"])
def test_a_late_experiment_says_from_when_it_counts_or_reads_what_it_missed(kit, partitioning):
    kit.topic(2)
    (logs, events), own = both(), joined(LENGTH)

    def drain(**more):
        return kit.drain(kit.config({"checkout": own} | more, partitioning=partitioning))

    kit.produce(events, key=lambda event: event["experiment"])
    drain()
    late = drain(search=own)["search"]
    assert late["step"] == 0 and late["counts_from"].startswith(time.strftime("%Y", time.gmtime()))
    for name, report in drain(search=own | {"start": "earliest"}).items():
        assert_exact(report, logs[name])


def test_a_start_time_gives_what_it_would_have_from_the_first(kit):
    kit.topic()
    kit.produce(
        observation(step, experiment="search", timestamp=START + step) for step in range(50)
    )
    kit.drain(kit.config(PLAIN))
    report = kit.drain(kit.config({"search": PLAIN["checkout"] | {"start": START + 20}}))["search"]
    assert (report["step"], report["counts_from"]) == (30, "2023-11-14T22:13:20.020000+00:00")


@pytest.mark.parametrize("method", [{}, {"contextual": True}])
def test_settings_that_only_show_the_sums_may_change(kit, method):
    kit.topic()
    kit.produce(events := [observation(step) for step in range(60)])
    kit.drain(kit.config({"checkout": PLAIN["checkout"] | method}))
    kit.produce(events[:40])
    changed = PLAIN["checkout"] | method | {"level": 0.8, "baseline": "c", "tolerance": 0.5}
    report = kit.drain(kit.config({"checkout": changed}))["checkout"]
    experiment = Experiment(name="checkout", **changed)
    for event in events + events[:40]:
        experiment.update(**event)
    assert_close(without_warnings(report), without_warnings(experiment.report().to_dict()))
    assert "level was 0.95 and is now 0.8, since step 60" in json.dumps(report["warnings"])


def test_a_drain_with_a_conflict_finishes_the_others_and_refuses(kit):
    kit.topic()
    two = PLAIN | {"search": PLAIN["checkout"]}
    events = [observation(step, experiment=name) for step in range(10) for name in two]
    kit.produce(events)
    kit.drain(kit.config(two))
    kit.produce(events)
    with pytest.raises(Refusal, match="'search' differs"):
        kit.drain(kit.config(PLAIN | {"search": {"arms": ARMS[::-1], "horizon": 100}}))
    assert [(each["step"], each["state"]) for each in kit.latest().values()] == [
        (20, "running"),
        (10, "paused"),
    ]
    kit.produce(events)
    kit.drain(kit.config(PLAIN))
    assert [each["step"] for each in kit.drain(kit.config(two)).values()] == [30, 30]

    kit.produce(events)
    kit.drain(kit.config(PLAIN))
    for answer in kit.admin.delete_records([TopicPartition(kit.topics[0], 0, 70)]).values():
        answer.result()
    with pytest.raises(Refusal, match="'search' cannot catch up: retention deleted"):
        kit.drain(kit.config(two))


def test_archiving_keeps_the_last_report_and_frees_the_state(kit):
    kit.topic()
    kit.produce({"id": id, "arm": "a", "propensities": [0.4, 0.3, 0.3]} for id in range(5000))
    kit.drain(kit.config({"checkout": joined(5000, "1d")}))
    kit.produce([{"id": 0, "reward": 1}])
    for _ in range(2):
        report = kit.drain(kit.config({"checkout": {"archived": True}}))["checkout"]
        assert (report["state"], report["counts"]["pending"]) == ("archived", 5000)
    live = {each.key(): each.value() or b"" for each in kit.read(kit.state)}
    assert sum(map(len, live.values())) < 2000
    assert not kit.read(kit.dead_letters)


def test_a_drain_can_allow_grace(kit):
    kit.topic()
    now = time.time()
    kit.produce([{"id": 1, "arm": "a", "propensities": [0.4, 0.3, 0.3], "timestamp": now - 2}])
    worker = Worker(kit.config({"checkout": joined(10, "1s")}, grace="6s"))
    wait = worker._status.stopping.wait

    def deliver_within_the_grace(seconds):
        if seconds != 6:
            return wait(seconds)
        kit.produce([{"id": 1, "reward": 1, "timestamp": now - 1.5}])

    worker._status.stopping.wait = deliver_within_the_grace
    worker.run(drain=True, allow_grace=True)
    assert kit.latest()["checkout"]["arms"][0]["sample_mean"] == 1


def test_check_writes_nothing_and_shows_how_records_are_read(kit):
    kit.topic(2)
    kit.produce_by_user(traffic(0, 300))
    before, config = set(kit.admin.list_topics().topics), kit.config({"checkout": joined(300)})
    shown = kit.run(config, name="check")
    assert (
        "assignment(s) for 'checkout', such as id 'checkout-" in shown
        and "with propensity" in shown
    )
    assert {
        each for each in kit.admin.list_topics().topics.keys() - before if kit.name in each
    } == set()
    kit.drain(config)
    saved = len(kit.read(kit.state))
    shown = kit.run(kit.config({"checkout": joined(9)}), name="check", code=1)
    assert "It would be paused" in shown and len(kit.read(kit.state)) == saved


def test_counting_again_keeps_the_records_that_name_no_experiment(kit):
    kit.topic()
    kit.produce(observation(step, timestamp=START + step) for step in range(50))
    kit.drain(kit.config(PLAIN))
    again = {"checkout": PLAIN["checkout"] | {"start": START + 20}, "search": PLAIN["checkout"]}
    worker = Worker(kit.config(again))
    worker.run(drain=True)
    assert worker.reports()["checkout"].step == 30
    assert "start was moved" in str(worker.reports()["checkout"])
    assert "30 observation(s)" in kit.run(kit.config(again), name="check")


def test_a_backfill_leaves_out_assignments_whose_rewards_retention_took_whole(kit):
    assignments, rewards = kit.topic(), kit.topic()
    search = {"experiment": "search", "arm": "a", "propensities": [0.4, 0.3, 0.3]}
    kit.produce((search | {"id": id, "timestamp": START} for id in range(20)), assignments)
    kit.produce(({"experiment": "search", "id": id, "reward": 1} for id in range(20)), rewards)
    kit.drain(kit.config(PLAIN))
    for answer in kit.admin.delete_records([TopicPartition(rewards, 0, 20)]).values():
        answer.result()
    report = kit.drain(kit.config(PLAIN | {"search": joined(20) | {"start": "earliest"}}))["search"]
    assert report["step"] == 0 and report["counts_from"]


def test_records_that_name_no_experiment_do_not_pass_to_one_that_ran_beside_theirs(kit):
    kit.topic()
    own, archived = PLAIN["checkout"], {"archived": True}
    for experiments in (
        PLAIN,
        PLAIN | {"search": own},
        {"checkout": archived, "search": own},
        {"checkout": archived, "search": archived, "successor": own},
    ):
        kit.produce(map(observation, range(10)))
        steps = {name: each["step"] for name, each in kit.drain(kit.config(experiments)).items()}
    assert steps == {"checkout": 20, "search": 0, "successor": 10}
    assert not kit.read(kit.dead_letters)


def test_a_late_experiment_skips_assignments_whose_rewards_may_have_gone_by(kit):
    assignments, rewards = kit.topic(), kit.topic()
    search, producer = {"experiment": "search", "timestamp": START}, kit.producer()
    assigned = search | {"arm": "a", "propensities": [0.4, 0.3, 0.3]}
    before = int(time.time() * 1000) - 1000
    kit.produce([search | {"id": "old", "reward": 1}], rewards)
    kit.drain(kit.config(PLAIN))
    producer.produce(assignments, json.dumps(assigned | {"id": "old"}), timestamp=before)
    kit.produce([assigned | {"id": "new"}], assignments, producer=producer)
    kit.produce([search | {"id": "new", "reward": 1}], rewards)
    report = kit.drain(kit.config(PLAIN | {"search": joined(20)}))["search"]
    assert (report["step"], report["arms"][0]["sample_mean"]) == (1, 1)


def test_what_came_before_the_start_is_not_judged(kit):
    kit.topic()
    early = [observation(0, segment=f"old{at}", timestamp=START) for at in range(120)]
    kit.produce([*early, {"arm": "z", "timestamp": START}])
    kit.produce(observation(step, segment="new", timestamp=START + 9) for step in range(10))
    settings = PLAIN["checkout"] | {"contextual": True, "segments": True, "start": START + 5}
    report = kit.drain(kit.config({"checkout": settings}))["checkout"]
    assert (report["step"], report["counts"]["rejected"]) == (10, 0)


def test_another_path_in_sources_pauses_only_the_experiments_that_read_by_it(kit):
    topic = kit.topic()
    two = PLAIN | {"search": PLAIN["checkout"] | {"metrics": {"clicks": {}}}}
    events = [observation(0, experiment=name, clicks=1, taps=0) for name in two]
    kit.produce(events)
    kit.drain(kit.config(two))
    kit.produce(events)
    with pytest.raises(Refusal, match=f"sources.{topic}.clicks was None and is now 'taps'"):
        kit.drain(kit.config(two, {"sources": {topic: {"clicks": "taps"}}}))
    assert [each["step"] for each in kit.latest().values()] == [2, 1]


def test_one_bad_record_among_those_of_other_experiments_is_no_alarm(kit):
    kit.topic()
    kit.produce([b"{", *(observation(step, experiment="other") for step in range(50))])
    kit.run(kit.config(PLAIN), "--drain")
    assert "mostly_rejected" not in json.dumps(kit.latest())
