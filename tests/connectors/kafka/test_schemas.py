"""Records from confluent-kafka's own serializers, with a real registry."""

import importlib
import json
import struct
import subprocess
import sys
from datetime import UTC, datetime

import pytest
from confluent_kafka.schema_registry import Schema, SchemaReference, SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext

from streaming_ci.connectors.kafka import BrokerError, Worker
from tests.broker.registry import SchemaRegistry
from tests.conftest import needing_kafka
from tests.support import assert_close
from tests.traffic import calm_pass, traffic, without_warnings

from .kit import PLAIN, joined, observation, wait_for, web_server

DRAFT = "http://json-schema.org/draft-07/schema#"
# Its reward is not `optional`, so every assignment seems to have one of 0.
PROTO = """
syntax = "proto3";
package shop%d;
import "google/protobuf/timestamp.proto";
message Other { string text = 1; }
message Event {
  string experiment = 1;
  string id = 2;
  google.protobuf.Timestamp timestamp = 3;
  string arm = 4;
  repeated double propensities = 5;
  double reward = 6;
  %s
}
"""


@pytest.fixture(scope="module")
def registry():
    with needing_kafka(), SchemaRegistry() as registry:
        yield registry


@pytest.fixture(scope="module")
def messages(tmp_path_factory):
    folder = tmp_path_factory.mktemp("proto")
    for version, more in enumerate(["", "map<string, string> tags = 7;"]):
        (folder / f"event{version}.proto").write_text(PROTO % (version, more))
    protoc = [sys.executable, "-m", "grpc_tools.protoc", "-I.", "--python_out=."]
    subprocess.run([*protoc, "event0.proto", "event1.proto"], cwd=folder, check=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        return [importlib.import_module(f"event{version}_pb2").Event for version in (0, 1)]


def avro_schema(name, version):
    kinds = {
        "experiment": "string",
        "id": "string",
        "timestamp": {"type": "long", "logicalType": "timestamp-millis"},
        "arm": "string",
        "propensities": {"type": "array", "items": "double"},
        "reward": "double",
    } | ({"page": "string"} if version else {})
    fields = [{"name": key, "type": ["null", kind], "default": None} for key, kind in kinds.items()]
    return json.dumps({"type": "record", "name": name.replace("-", "_"), "fields": fields})


def serializer(kind, version, url, topic, messages):
    """Each schema is new to the registry, or to a worker that has just started."""
    client, context = (
        SchemaRegistryClient({"url": url}),
        SerializationContext(topic, MessageField.VALUE),
    )
    if kind == "avro":
        write = AvroSerializer(client, avro_schema(topic, version))
        return lambda event: write(event, context)
    if kind == "json schema":
        write = JSONSerializer(
            json.dumps({"$schema": DRAFT, "title": f"{topic}{version}", "type": "object"}), client
        )
        return lambda event: write(event, context)
    write = ProtobufSerializer(messages[version], client)

    def as_message(event):
        time = datetime.fromtimestamp(event["timestamp"] / 1000, UTC)
        return write(messages[version](**event | {"timestamp": time}), context)

    return as_message


@pytest.mark.long
@pytest.mark.xdist_group("registry")
@pytest.mark.parametrize(
    "kind",
    ["avro", *(pytest.param(each, marks=pytest.mark.long) for each in ("protobuf", "json schema"))],
)
@pytest.mark.parametrize("client", ["confluent"])
def test_each_format_gives_the_report_of_json_through_an_outage(
    kit, registry, messages, kind, caplog
):
    topic, events = kit.topic(), traffic(0, 1500)
    old, new = (serializer(kind, version, registry.url, topic, messages) for version in (0, 1))
    first, rest = list(map(old, events[:700])), list(map(new, events[700:]))
    settings = {"schema_registry": registry.url, "request_timeout": "2s", "grace": "60s"}
    config = kit.config({"checkout": joined(1500)}, **settings)
    kit.produce(first)
    with Worker(config) as worker:
        wait_for(lambda: worker._status.records == 700)
        with registry.stopped():
            kit.produce(rest)
            wait_for(lambda: "Waiting, with nothing lost" in caplog.text)
        wait_for(lambda: worker._status.records == len(events))
    assert_close(without_warnings(kit.drain(config)["checkout"]), calm_pass(events, 1500))
    assert not kit.read(kit.dead_letters)


@pytest.mark.long
@pytest.mark.xdist_group("registry")
@pytest.mark.parametrize("client", ["confluent"])
def test_schemas_as_text_with_references_and_records_that_do_not_fit(kit, registry):
    topic, client = kit.topic(), SchemaRegistryClient({"url": registry.url})
    inner = 'syntax = "proto3"; message Choice { string arm = 1; repeated float p = 2; }'
    outer = 'syntax = "proto3"; import "choice.proto";'
    outer += " message Seen { Choice choice = 1; bool reward = 2; }"
    client.register_schema(f"{topic}-choice", Schema(inner, "PROTOBUF"))
    reference = SchemaReference("choice.proto", f"{topic}-choice", 1)
    frame = (
        b"\0"
        + client.register_schema(topic, Schema(outer, "PROTOBUF", [reference])).to_bytes(4)
        + b"\0"
    )
    choice = b"\x0a\x11\x0a\x01a\x12\x0c" + struct.pack("<3f", 0.4, 0.3, 0.3)
    kit.produce(
        [frame + choice + b"\x10\x01", frame + choice, frame + b"\x0a\x7f", b"\0\0\xff\0\0x"]
    )
    fields = {"fields": {"arm": "choice.arm", "propensities": "choice.p"}}
    report = kit.drain(kit.config(PLAIN, fields, schema_registry=registry.url))["checkout"]
    assert (report["step"], report["arms"][0]["sample_mean"]) == (2, 0.5)
    reasons = [dict(each.headers())["reason"] for each in kit.read(kit.dead_letters)]
    assert b"does not fit its schema" in reasons[0] and b"has no schema" in reasons[1]


@pytest.mark.parametrize("client", ["confluent"])
def test_credentials_go_to_the_registry_and_wrong_ones_lose_nothing(kit):
    def answer(login, _):
        granted = 200, {"schema": "{}", "schemaType": "JSON"}
        return granted if login == "key:secret" else (401, {"error_code": 401, "message": "no"})

    kit.topic()
    kit.produce([b"\0\0\0\0\7" + json.dumps(observation(0)).encode()])
    with web_server(answer) as url:
        settings = {"schema_registry": url, "schema_registry_username": "key"}
        with pytest.raises(BrokerError, match="does not let us in"):
            kit.drain(kit.config(PLAIN, **settings, schema_registry_password="wrong"))
        assert kit.drain(kit.config(PLAIN, **settings, schema_registry_password="secret"))[
            "checkout"
        ]["step"]


def test_framed_records_without_the_setting_are_loudly_rejected(kit):
    kit.topic()
    kit.produce(b"\0\0\0\0\7" + json.dumps(observation(step)).encode() for step in range(30))
    checked = kit.run(kit.config(PLAIN), name="check", code=1)
    assert "30 rejected: the record is framed by a schema registry" in checked
    assert "nearly all records were rejected" in kit.run(kit.config(PLAIN), "--drain", code=1)
    warning, loss = kit.latest()["checkout"]["warnings"]
    assert loss["code"] == "data_loss"
    assert warning["code"] == "mostly_rejected" and "set schema_registry" in warning["message"]
    kit.produce(map(observation, range(30)))
    assert "mostly_rejected" not in kit.run(kit.config(PLAIN), "--drain")


def test_arrays_of_events_are_read_and_a_bad_one_goes_alone(kit):
    kit.topic()
    events, bad = traffic(0, 600), {"experiment": "checkout", "arm": "z"}
    arrays = [[], [bad, *events[:7]], *(events[at : at + 7] for at in range(7, len(events), 7))]
    kit.produce(json.dumps(each).encode() for each in arrays)
    report, wanted = (
        kit.drain(kit.config({"checkout": joined(600)}))["checkout"],
        calm_pass(events, 600),
    )
    wanted["counts"]["rejected"] = 1
    assert_close(without_warnings(report), wanted)
    assert [json.loads(each.value()) for each in kit.read(kit.dead_letters)] == [bad]


@pytest.mark.parametrize("client", ["confluent"])
def test_a_backfill_that_waits_for_the_registry_holds_up_no_other_experiment(kit):
    kit.topic()
    kit.produce([b"\0\0\0\0\7" + json.dumps(observation(0, experiment="search")).encode()])
    answers = [(200, {"schema": "{}", "schemaType": "JSON"})]
    with web_server(lambda *_: answers[-1]) as url:
        kit.drain(kit.config(PLAIN, schema_registry=url))
        answers.append((503, {}))
        both = PLAIN | {"search": PLAIN["checkout"] | {"start": "earliest"}}
        with Worker(kit.config(both, schema_registry=url)) as worker:
            wait_for(lambda: worker._status.registry_down)
            kit.produce([observation(0, experiment="checkout")])
            wait_for(lambda: kit.step() == 1, 20)
            answers.pop()
            wait_for(lambda: kit.step("search") == 1)
