"""Values that Protobuf and Avro write in ways of their own, from Confluent's serializers."""

import importlib
import io
import json
import math
import subprocess
import sys
import uuid
from pathlib import Path

import avro.io
import avro.schema
import google.type.money_pb2
import pytest
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext

from streaming_ci.connectors._config import load_config

from .offline import reports_of

PROTO3 = """
syntax = "proto3";
package values3;
import "google/protobuf/duration.proto";
import "google/protobuf/struct.proto";
import "google/protobuf/timestamp.proto";
import "google/type/decimal.proto";
import "google/type/money.proto";
enum Arm { CONTROL = 0; TEST = 1; }
enum Variant { VARIANT_UNSPECIFIED = 0; A = 1; B = 2; }
message Event {
  Arm arm = 1; double reward = 2; string user = 3; string event = 4; string id = 5;
  Variant variant = 6; google.protobuf.Struct extra = 7; google.protobuf.Timestamp until = 8;
  google.protobuf.Duration watched = 9; google.type.Money price = 10;
  google.type.Decimal exact = 11; bool converted = 12;
}
message Purchase { string user = 1; double reward = 2; }
"""
PROTO2 = """
syntax = "proto2";
package values2;
message Event {
  optional string arm = 1 [default = "CONTROL"]; optional double reward = 2 [default = 1.5];
  optional string id = 3 [default = "none"]; optional double propensity = 4 [default = 0.5];
}
"""
CONTEXT = SerializationContext("in", MessageField.VALUE)
UNITS = {"unit": "user", "reward_window": "1h"}


@pytest.fixture(scope="module")
def protos(tmp_path_factory):
    folder = tmp_path_factory.mktemp("values")
    (folder / "values3.proto").write_text(PROTO3)
    (folder / "values2.proto").write_text(PROTO2)
    googles = Path(google.type.money_pb2.__file__).parents[2]
    protoc = [sys.executable, "-m", "grpc_tools.protoc", "-I.", f"-I{googles}", "--python_out=."]
    subprocess.run([*protoc, "values3.proto", "values2.proto"], cwd=folder, check=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        return {number: importlib.import_module(f"values{number}_pb2") for number in (2, 3)}


@pytest.fixture
def registry(monkeypatch):
    """Confluent's registry in memory, which the worker asks too."""
    registry = SchemaRegistryClient.new_client({"url": "mock://values"})
    monkeypatch.setattr(
        "streaming_ci.connectors.kafka._schemas.registry._connect", lambda _: registry
    )
    return registry


@pytest.fixture
def read(registry):
    """Gives the report and the dead letters' reasons for some messages, or for framed bytes."""

    def framed(message):
        if isinstance(message, bytes):
            return message
        return ProtobufSerializer(type(message), registry)(message, CONTEXT)

    def run(messages, source=None, **settings):
        own = {"arms": ["CONTROL", "TEST"], "horizon": 100, "split": "even"} | settings
        config = {
            "kafka": {"topics": ["in"], "schema_registry": "http://127.0.0.1:1"},
            "experiments": {"checkout": {key: it for key, it in own.items() if it is not None}},
            "sources": {"in": source or {}},
        }
        values = list(map(framed, messages))
        reports, reasons = reports_of(load_config(config), values, written=1_780_000_000_000)
        return reports["checkout"], reasons

    return run


def means(result):
    report, reasons = result
    assert not reasons
    return [(arm["pulls"], arm["sample_mean"]) for arm in report["arms"]]


def test_an_enums_zero_is_an_arm_under_a_split(protos, read):
    event = protos[3].Event
    events = [event(arm=arm, reward=reward) for arm, reward in [(0, 0), (0, 3), (1, 0), (1, 5)]]
    assert means(read(events)) == [(2, 1.5), (2, 2.5)]


def test_a_reward_that_comes_apart_is_no_assignment_to_that_arm(protos, read):
    event = protos[3].Event
    assigned = [event(id=str(at), arm=at % 2) for at in range(4)]
    rewards = [event(id="0", reward=3), event(id="1", reward=5)]
    found = read(assigned + rewards, reward_window="1h", default_reward=0)
    assert means(found) == [(2, 1.5), (2, 2.5)]


@pytest.mark.parametrize("told_by", ["message", "when", "exposure"])
def test_an_action_is_no_exposure_to_that_arm(protos, read, told_by):
    event, metric = protos[3].Event, {"value": "reward"}
    seen = [event(user=f"u{at}", arm=at % 2, event="seen") for at in range(4)]
    spent = {"u0": 3, "u1": 5, "stranger": 100}
    bought = [event(user=user, reward=value, event="bought") for user, value in spent.items()]
    if told_by == "message":
        bought = [protos[3].Purchase(user=each.user, reward=each.reward) for each in bought]
    elif told_by == "when":
        metric["when"] = {"event": "bought"}
    source = {"exposure": {"event": "seen"}} if told_by == "exposure" else {}
    found = read(seen + bought, source, **UNITS, metrics={"spend": metric})
    assert means(found) == [(2, 1.5), (2, 2.5)]
    assert found[0]["units"]["returning"] == 0


@pytest.mark.parametrize("metric", [{"value": "reward"}, {"when": {"converted": True}}])
def test_a_record_that_may_be_either_is_rejected_with_the_way_out(protos, read, metric):
    events = [protos[3].Event(user=f"u{arm}", arm=arm, reward=1, converted=True) for arm in (0, 1)]
    report, (reason,) = read(events, **UNITS, metrics={"it": metric})
    assert "may be an exposure to 'CONTROL'" in reason and "exposure test" in reason
    assert report["counts"]["rejected"] == 1


def test_a_zero_that_names_no_arm_stays_none(protos, read):
    events = [protos[3].Event(user=f"u{at}", variant=at, event="seen") for at in range(3)]
    for source in ({}, {"exposure": {"event": "seen"}}):
        metrics = {"clicks": {"when": {"event": "click"}}}
        found = read(events, source | {"arm": "variant"}, arms=["A", "B"], **UNITS, metrics=metrics)
        assert means(found) == [(1, 0), (1, 0)]


def test_a_nan_or_a_wild_time_matters_only_where_it_is_used(protos, read):
    events = [protos[3].Event(arm=1, reward=2, until={"seconds": 2**62}) for _ in range(2)]
    for each in events:
        each.extra.update({"ratio": math.nan, "more": [{"top": math.inf}], "spend": 7})
    assert means(read(events))[1] == (2, 2)
    assert means(read(events, {"reward": "extra.spend"}))[1] == (2, 7)
    assert "NaN" in read(events, {"reward": "extra.ratio"})[1][0]
    assert "not a valid Timestamp" in read(events, {"timestamp": "until"})[1][0]


@pytest.mark.parametrize(
    ("path", "value"),
    [("watched", 90.25), ("price", -12.75), ("exact", 1250.5), ("price.units", -12)],
)
def test_durations_money_and_decimals_are_numbers(protos, read, path, value):
    event = protos[3].Event(
        arm=1,
        watched={"seconds": 90, "nanos": 250_000_000},
        price={"currency_code": "EUR", "units": -12, "nanos": -750_000_000},
        exact={"value": "1.2505e3"},
    )
    assert means(read([event], {"reward": path}))[1] == (1, value)


def test_money_in_two_currencies_is_not_added_up_in_silence(protos, read):
    events = [
        protos[3].Event(arm=1, price={"currency_code": it, "units": 5}) for it in ("EUR", "MXN")
    ]
    report, _ = read(events, {"reward": "price"})
    assert "mixed_currencies" in report["decision"]["blocked_by"]


@pytest.mark.parametrize("split", ["even", None])
def test_a_proto2_default_counts_but_is_nobodys_id(protos, read, split):
    event = protos[2].Event
    events = [event(), event(reward=0.5), event(arm="TEST"), event(arm="TEST", reward=0)]
    method = {} if split else {"estimator": "weighted_average", "weights": "constant"}
    assert means(read(events, {"propensity": ""} if split else {}, split=split, **method)) == [
        (2, 1.0),
        (2, 0.75),
    ]


def avro_record(**kinds):
    fields = [{"name": name, "type": kind} for name, kind in kinds.items()]
    return json.dumps({"type": "record", "name": "Event", "fields": fields})


def test_a_uuid_in_sixteen_bytes_is_the_id_that_its_text_is(registry, read):
    fixed = {"type": "fixed", "name": "Id", "size": 16, "logicalType": "uuid"}
    write, id = (
        AvroSerializer(registry, avro_record(id=fixed, arm="string")),
        uuid.UUID(int=2**127 + 5),
    )
    values = [
        write({"id": id.bytes, "arm": "TEST"}, CONTEXT),
        json.dumps({"id": str(id), "reward": 4}).encode(),
    ]
    assert means(read(values, reward_window="1h", default_reward=0))[1] == (1, 4)


@pytest.mark.filterwarnings("ignore::avro.errors.IgnoredLogicalType")
def test_a_decimal_with_no_precision_is_read_by_its_scale(registry, read):
    kinds = {"arm": "string", "reward": "double"}
    kinds["tax"] = {"type": "bytes", "logicalType": "decimal", "scale": 2}
    row = {"arm": "TEST", "reward": 2.0, "tax": (1234).to_bytes(2)}
    framed = AvroSerializer(registry, avro_record(**kinds))(row, CONTEXT)
    apaches = avro.io.DatumWriter(avro.schema.parse(avro_record(**kinds)))
    apaches.write(row, avro.io.BinaryEncoder(payload := io.BytesIO()))
    assert framed[5:] == payload.getvalue()
    assert means(read([framed]))[1] == (1, 2)
    assert means(read([framed], {"reward": "tax"}))[1] == (1, 12.34)


def test_a_few_bytes_that_list_millions_of_records_are_a_dead_letter(registry, read):
    items = {"type": "array", "items": {"type": "record", "name": "Nothing", "fields": []}}
    write = AvroSerializer(registry, avro_record(arm="string", reward="int", items=items))
    short = write({"arm": "TEST", "reward": 1, "items": [{}]}, CONTEXT)
    avro.io.BinaryEncoder(count := io.BytesIO()).write_long(30_000_000)
    report, (reason,) = read([short[:-2] + count.getvalue() + b"\0", short])
    assert report["step"] == 1 and "past the limit of 500,000 items" in reason
