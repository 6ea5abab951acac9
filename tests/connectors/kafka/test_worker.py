"""A worker's everyday duties, against the real broker."""

import json
import socket
import time

import pytest
from confluent_kafka.admin import NewPartitions

from streaming_ci import Experiment
from streaming_ci.connectors.kafka import EventLogger, Refusal, Worker
from tests.support import (
    DATA,
    REAL,
    assert_close,
    assert_has_values,
    command,
    expected,
    needs_real_data,
    random_log,
    read_log,
    rng_for,
)
from tests.traffic import ARMS, START, calm_pass, traffic, without_warnings

from .kit import PLAIN, joined, observation, wait_for

VECTOR = [0.4, 0.3, 0.3]


@pytest.mark.parametrize(
    "path",
    [DATA / "low_signal.csv", pytest.param(REAL / "farmer_calls.csv", marks=needs_real_data)],
    ids=["sim", "real"],
)
def test_a_log_on_a_topic_gives_its_values_at_the_horizon_and_sigterm_ends_it(kit, path):
    labels, arms, rewards, vectors = read_log(path)
    kit.topic()
    config = kit.config({"log": {"arms": labels, "horizon": len(arms)}}, emit_interval="1h")
    worker = kit.start(config).says("Working on")
    kit.produce(
        {"arm": int(arm) if arm.isdigit() else arm, "reward": reward, "propensities": vector}
        for arm, reward, vector in zip(arms, rewards, vectors, strict=True)
    )
    wait_for(lambda: kit.step("log") == len(arms))
    assert_has_values(
        kit.latest()["log"], expected(path.parent)[path.name]["default"]["aipw/two_point"]
    )
    worker.terminate()
    assert f"Stopped after {len(arms)} records" in worker.ends_with(0, seconds=15)


def test_simulate_fills_a_topic_with_what_it_would_write_to_a_file(kit, tmp_path):
    kit.topics.append(f"{kit.name}-made")
    same = ["simulate", "--horizon", 500, "--experiment", "sim"]
    command(*same, "--topic", kit.topics[0], "--bootstrap-servers", kit.address)
    command(*same, "-o", tmp_path / "log.csv")
    from_file = command("analyze", tmp_path / "log.csv", "--json").report_at_its_length
    assert_close(kit.drain(kit.config({"sim": {"arms": ARMS, "horizon": 500}}))["sim"], from_file)


def test_a_worker_inside_a_service_reports_only_what_changed(kit):
    kit.topic()
    seen = []
    with Worker(kit.config(PLAIN), on_report=seen.append) as worker:
        kit.produce(map(observation, range(10)))
        wait_for(lambda: seen and seen[-1].step == 10)
        count = len(seen)
        time.sleep(0.6)
        assert len(seen) == count
        assert worker.reports()["checkout"].to_dict() == kit.latest()["checkout"]


def test_an_unreachable_broker_gets_one_message(kit):
    kit.topic()
    with socket.socket() as unused:  # bound but not listening, so connections are refused
        unused.bind(("127.0.0.1", 0))
        nowhere = f"127.0.0.1:{unused.getsockname()[1]}"
        log = kit.start(kit.config(PLAIN, bootstrap_servers=nowhere)).ends_with(1, seconds=30)
    assert f"cannot reach Kafka at {nowhere}" in log
    assert log.count("\n") == 1


def test_a_missing_topic_gets_one_message(kit):
    log = kit.start(kit.config(PLAIN, topics=[f"{kit.name}-typo"])).ends_with(2, seconds=30)
    assert f"'{kit.name}-typo' does not exist" in log
    assert log.count("\n") == 1


def test_unusable_records_become_dead_letters_and_the_stream_goes_on(kit):
    topic = kit.topic(max_message_bytes=3_000_000)
    bad = {
        "not valid JSON": b'{"arm": ',
        "UTF-8": b'{"arm": "\xff"}',
        "tombstone": None,
        "JSON object": b"[1]",
        "over the limit": b'{"pad": "' + b"x" * 1_100_000 + b'"}',
        "nested deeper": b'{"pad": ' + b"[" * 100 + b"]" * 100 + b"}",
        "limit of 64 levels": b"[" * 100_000,
        "unknown arm": observation(0, arm="z"),
        "NaN": observation(0, reward=float("nan")),
        "must be a number": observation(0, reward="9" * 100_000 + "x"),
        "timestamp": observation(0, timestamp="noon"),
        "reward window": {"id": "x", "reward": 1},
    }
    events = [observation(0), *bad.values(), observation(0, experiment="other"), observation(1)]
    kit.produce(events, producer=kit.producer(**{"message.max.bytes": 3_000_000}))
    log = kit.run(kit.config(PLAIN), "--drain")
    assert "15 records: 12 rejected, 1 of other experiments" in log
    assert f"Rejected {topic} partition 0 offset 1: not valid JSON" in log
    report = kit.latest()["checkout"]
    assert (report["step"], report["counts"]["rejected"]) == (2, 11)
    assert report["counts"]["unattributed"] == 6
    letters = kit.read(kit.dead_letters)
    for offset, (letter, (cause, sent)) in enumerate(zip(letters, bad.items(), strict=True), 1):
        origin = {name: value.decode() for name, value in letter.headers()}
        assert cause in origin["reason"]
        assert (origin["topic"], origin["offset"]) == (topic, str(offset))
        assert isinstance(sent, dict) or (letter.value() or b"") == (sent or b"")[: 64 << 10]


def test_a_header_name_that_is_not_text_stops_nothing(kit):
    topic, producer = kit.topic(), kit.producer()
    for headers in ([], [(b"\xff\xfe", b"")], [("fine", b"")]):
        producer.produce(topic, json.dumps(observation(0)), headers=headers)
    producer.flush()
    assert kit.drain(kit.config(PLAIN))["checkout"]["step"] == 3


def test_a_bad_clock_closes_no_window_however_often_it_speaks(kit):
    kit.topic()
    events = traffic(0, 1000)
    wild = {"id": "wild", "arm": "a", "propensities": VECTOR, "timestamp": time.time() + 86_400}
    kit.produce([*events[:500], wild, wild, wild, *events[500:]])
    report, calm = (
        kit.drain(kit.config({"checkout": joined(1000)}))["checkout"],
        calm_pass(events, 1000),
    )
    calm["counts"]["pending"] = 3
    assert_close(without_warnings(report), calm)


def test_long_plain_runs_and_the_records_between_them_keep_their_order(kit):
    kit.topic()
    direct = Experiment(ARMS, 12_000, name="checkout")
    for round in range(3):  # each drain restores what the one before saved
        events = [observation(step * (round + 1)) for step in range(4000)]
        direct.update_many(*zip(*(event.values() for event in events), strict=True))
        events[2500] |= {"id": round, "extra": True}
        kit.produce([*events[:1000], observation(0, arm="z"), *events[1000:]])
        report = kit.drain(kit.config({"checkout": {"arms": ARMS, "horizon": 12_000}}))["checkout"]
    assert report["counts"]["rejected"] == 3
    assert_close(report["arms"], direct.report().to_dict()["arms"])


def test_a_report_on_a_thousand_arms_fits_a_record_with_its_saved_experiment(kit):
    kit.topic()
    arms, rewards, _ = random_log(rng := rng_for(0), 4000, 1000, concentration=50)
    vectors = rng.dirichlet([50] * 1000, 4000).round(7)
    direct = Experiment(range(1000), 4000)
    direct.update_many(arms, rewards, vectors)
    columns = zip(arms.tolist(), rewards.tolist(), vectors.tolist(), strict=True)
    kit.produce({"arm": a, "reward": r, "propensities": p} for a, r, p in columns)
    kit.drain(kit.config({"many": {"arms": list(range(1000)), "horizon": 4000}}))
    saved = Experiment.from_json(dict(kit.read(kit.estimates)[-1].headers())["saved-experiment"])
    assert saved.compare(7).estimate == pytest.approx(direct.compare(7).estimate)


def test_every_codec_is_read(kit):
    kit.topic()
    for codec in ("gzip", "snappy", "lz4", "zstd"):
        producer = kit.producer(**{"compression.type": codec, "linger.ms": 100})
        kit.produce(map(observation, range(20)), producer=producer)
    assert kit.drain(kit.config(PLAIN))["checkout"]["step"] == 80


def test_their_field_names_and_the_chosen_probability(kit):
    kit.topic()
    kit.produce(
        {"pick": {"item": step % 2, "p": 0.5}, "click": step % 3 == 0} for step in range(30)
    )
    fields = {"arm": "pick.item", "propensity": "pick.p", "reward": "click"}
    settings = {
        "arms": [0, 1],
        "horizon": 30,
        "estimator": "weighted_average",
        "weights": "constant",
    }
    direct = Experiment(name="x", **settings)
    direct.update_many([0, 1] * 15, [1, 0, 0] * 10, [0.5] * 30)
    report = kit.drain(kit.config({"x": settings}, {"fields": fields}))["x"]
    assert_close(report, direct.report().to_dict())


def test_the_last_windows_close_when_traffic_stops(kit):
    kit.topic(3)
    events = [{"id": id, "arm": "a", "propensities": VECTOR} for id in range(3)]
    now = {"timestamp": time.time()}
    kit.produce_by_user(each | now for each in [*events, {"id": 1, "reward": 1}])
    with Worker(kit.config({"checkout": joined(3, "1s")}, grace="500ms")):
        wait_for(lambda: kit.step() == 3, seconds=20)
        kit.produce_by_user([{"id": 0, "reward": 1}])
        wait_for(lambda: kit.latest()["checkout"]["counts"]["late"] == 1, seconds=20)
    assert kit.latest()["checkout"]["counts"]["defaulted"] == 2


def test_a_partition_behind_an_open_transaction_is_waited_for(kit):
    kit.topic(2)
    slow = kit.producer(transactional=True)
    slow.begin_transaction()
    kit.produce([{"id": 0, "reward": 1, "timestamp": START + 500}], partition=1, producer=slow)
    assignments = [
        {"id": id, "arm": "a", "propensities": VECTOR, "timestamp": START + 10_000 * id}
        for id in range(5)
    ]
    kit.produce(assignments, partition=0)
    config = kit.config({"checkout": joined(5, "1s")}, grace="200ms")
    assert kit.drain(config)["checkout"]["counts"]["pending"] == 5
    with Worker(config) as worker:
        wait_for(lambda: worker._status.lag)
        time.sleep(1.5)  # many times the grace, in which nothing may happen
        assert kit.step() == 0
        slow.commit_transaction(30)
        wait_for(lambda: kit.step() == 5)
    assert kit.latest()["checkout"]["counts"]["defaulted"] == 4


def test_a_new_partition_is_picked_up(kit):
    topic = kit.topic()
    with Worker(kit.config(PLAIN, grace="200ms")):
        kit.produce(map(observation, range(5)))
        kit.admin.create_partitions([NewPartitions(topic, 2)])[topic].result()
        wait_for(lambda: len(kit.admin.list_topics(topic).topics[topic].partitions) == 2)
        kit.produce(map(observation, range(5)), partition=1)
        wait_for(lambda: kit.step() == 10)


def test_an_added_experiment_starts_where_the_worker_is(kit):
    kit.topic()
    kit.produce([observation(0), observation(1, experiment="new")])
    kit.drain(kit.config(PLAIN))
    kit.produce([observation(2), observation(3, experiment="new")])
    reports = kit.drain(kit.config(PLAIN | {"new": PLAIN["checkout"]}))
    assert (reports["checkout"]["step"], reports["new"]["step"]) == (2, 1)


def test_an_experiment_on_two_partitions_is_reported_and_loses_its_intervals(kit):
    kit.topic(6)
    experiments = dict.fromkeys(("checkout", "search"), PLAIN["checkout"])
    for name in experiments:
        kit.produce((observation(step, experiment=name) for step in range(60)), key=name)
    home = next(each.partition() for each in kit.read(kit.topics[0]) if each.key() == b"search")
    kit.produce([observation(0, experiment="search")], key="user-1", partition=home)
    config = kit.config(experiments, partitioning="by_experiment")
    assert kit.drain(config)["search"]["counts"]["rejected"] == 1

    # librdkafka's default partitioner, which is not Java's.
    stray = kit.producer(partitioner="consistent_random")
    kit.produce([observation(0, experiment="checkout")], key="checkout", producer=stray)
    for _ in range(2):  # the second worker knows only from the marker
        reports = kit.drain(config)
        assert reports["checkout"]["warnings"][0]["code"] == "split_experiment"
        for row in reports["checkout"]["arms"] + reports["checkout"]["comparisons"]:
            assert row["lower"] is row["anytime_lower"] is row.get("lift_lower") is None
        assert reports["checkout"]["contrasts"][0]["lower"] is None
        assert "split_experiment" in reports["checkout"]["decision"]["blocked_by"]
        assert reports["search"]["arms"][0]["lower"] is not None
    assert "murmur2_random" in dict(kit.read(kit.dead_letters)[-1].headers())["reason"].decode()


def test_policies_and_segments_outlive_restarts_while_they_are_pending(kit):
    kit.topic()
    context = {"contextual": True, "policies": ["new"], "segments": True}
    config = kit.config({"checkout": joined(40, "1d") | context})
    experiment = Experiment(ARMS, 40, name="checkout", reward_bounds=(0, 1), **context)
    for ids in (range(20), range(20, 40)):
        with (
            Worker(config),
            EventLogger("checkout", topic=kit.topics[0], bootstrap_servers=kit.address) as logger,
        ):
            for id in ids:
                own = {
                    "policies": {"new": {"a": 0.5, "c": 0.5} if id % 2 else "b"},
                    "segment": id // 8,
                }
                logger.assign(id, ARMS[id % 3], 0.3, **own)
                experiment.update(ARMS[id % 3], id % 2, 0.3, **own)
            wait_for(
                lambda n=ids.stop: (
                    [each["counts"]["pending"] for each in kit.latest().values()] == [n]
                )
            )
    kit.produce([*({"id": id, "reward": id % 2} for id in range(40)), observation(0)])
    report = kit.drain(config)["checkout"]
    for table in ("arms", "policies", "segments"):
        assert_close(report[table], experiment.report().to_dict()[table])
    assert b"policy 'new' is missing" in dict(kit.read(kit.dead_letters)[0].headers())["reason"]


def test_a_running_experiment_may_be_declared_plain_but_not_contextual(kit):
    kit.topic()
    vectors = [0.9, 0.05, 0.05], [0.05, 0.9, 0.05]
    kit.produce(
        {"arm": ARMS[t % 2], "reward": t, "propensities": vectors[t % 2]} for t in range(60)
    )

    def blocked(**own):
        report = kit.drain(kit.config({"checkout": PLAIN["checkout"] | own}))["checkout"]
        return "contextual_propensities" in report["decision"]["blocked_by"]

    assert blocked()
    with pytest.raises(Refusal, match="contextual was None and is now True"):
        blocked(contextual=True)
    assert not blocked(contextual=False)
