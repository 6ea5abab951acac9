"""What records' payloads become, with no broker."""

import gc
import io
import itertools
import json
import struct
import time
import types
from decimal import Decimal

import fastavro
import pytest

from streaming_ci import InvalidEvent
from streaming_ci.connectors._addressing import ASSIGNMENT, OBSERVATION, REWARD
from streaming_ci.connectors._config import Connection, load_config
from streaming_ci.connectors.kafka._clients import Message
from streaming_ci.connectors.kafka._clients.tokens import Tokens
from streaming_ci.connectors.kafka._schemas import Registry, RegistryDown
from streaming_ci.connectors.kafka._schemas.avro import avro_reader
from streaming_ci.connectors.kafka._schemas.protobuf import protobuf_reader

from .kit import PLAIN, observation, web_server
from .offline import reports_of, source_of

FRAME = b"\0\0\0\0\7"
PROTO = """
syntax = "proto3";
enum Name { checkout = 0; search = 1; }
message Event {
  Name experiment = 1; int64 id = 2; int32 arm = 3; repeated double propensities = 4;
  float clicks = 5; float spend = 6; string user = 7;
}
"""
ID, USER = b"\x10\x05", b"\x3a\x01u"
LOGGED = b"\x22\x10" + struct.pack("<2d", 0.5, 0.5)
CLICKED = b"\x2d" + struct.pack("<f", 0.1)
METRICS = {"clicks": {"reward_bounds": [0, 0.1]}, "spend": {}}
BY_ID = {"metrics": METRICS, "primary": "clicks", "default_reward": {"clicks": 0, "spend": 0}}
FIRST = {"clicks": {"value": "clicks", "aggregate": "first"}}


@pytest.mark.parametrize(
    ("settings", "payloads", "kinds"),
    [
        (
            BY_ID,
            [ID + LOGGED, ID + CLICKED],
            [ASSIGNMENT, REWARD],
        ),
        (BY_ID, [LOGGED + CLICKED], [OBSERVATION]),
        (
            {"metrics": FIRST, "unit": "user"},
            [USER + LOGGED, USER + CLICKED],
            [ASSIGNMENT, REWARD],
        ),
    ],
)
def test_zeros_that_protobuf_leaves_out_are_read_by_their_roles(settings, payloads, kinds):
    own = {"arms": [0, 1], "horizon": 9, "reward_window": "1m"} | settings
    with web_server(lambda *_: (200, {"schema": PROTO, "schemaType": "PROTOBUF"})) as url:
        kafka = {"topics": ["in"], "schema_registry": url}
        config = load_config({"kafka": kafka, "experiments": {"checkout": own}})
        messages = [
            Message(at, 1, None, FRAME + b"\0" + it, None) for at, it in enumerate(payloads)
        ]
        routed = source_of(config).read(("in", 0), messages).routed
    assert not routed.faults
    assert routed.events.kinds.tolist() == kinds
    assert all(
        event.id != "0" for event in routed.events.each(routed.events.rows, routed.events.rows)
    )


def test_an_avro_union_of_references_is_read_with_its_floats_as_written():
    seen = {"type": "record", "name": "shop.Seen", "fields": [{"name": "reward", "type": "float"}]}
    fastavro.schemaless_writer(stream := io.BytesIO(), ["null", seen], {"reward": 0.1})
    read = avro_reader([json.dumps(seen), '["null", "shop.Seen"]'])
    assert read(stream.getvalue()) == {"reward": 0.1}


def test_each_unknown_schema_is_waited_for_and_later_asked_for_again(monkeypatch):
    clock, answers = [100.0], [(404, {"error_code": 40403, "message": "none"})]
    monkeypatch.setattr(
        "streaming_ci.connectors.kafka._schemas.registry.monotonic", lambda: clock[0]
    )
    with web_server(lambda *_: answers[-1]) as url:
        kafka = {"topics": ["in"], "schema_registry": url}
        registry = Registry(load_config({"kafka": kafka}, "serve").kafka)
        for frame in (b"\0\0\0\0\6", FRAME):
            with pytest.raises(RegistryDown, match="yet"):
                registry.fetch([frame])
            clock[0] += 6
            registry.fetch([frame])
            with pytest.raises(InvalidEvent, match="has no schema"):
                registry.read(frame)
        answers.append((200, {"schema": "{}", "schemaType": "JSON"}))
        clock[0] += 6
        registry.fetch([FRAME])
    assert registry.read(FRAME + b"{}") == b"{}"


def test_a_batch_with_faults_is_freed_without_the_garbage_collector():
    own = {"arms": [0, 1], "horizon": 9, "reward_window": "1m", "unit": "user", "metrics": FIRST}
    config = load_config({"kafka": {"topics": ["in"]}, "experiments": {"checkout": own}})
    source = source_of(config)
    values = b'{"user": "u", "clicks": "many"}', b"{"
    messages = [Message(at, 1, None, value, None) for at, value in enumerate(values)]
    source.read(("in", 0), messages)
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        assert len(source.read(("in", 0), messages).rejections) == 2
        gc.collect()
        assert not [each for each in gc.garbage if isinstance(each, types.FrameType)]
    finally:
        gc.set_debug(0)
        gc.garbage.clear()


def protobuf(text, **imports):
    return protobuf_reader(imports | {"": f'syntax = "proto3"; {text}'})


def test_a_map_is_read_as_confluents_registry_prints_it():
    entry = "message PEntry { option map_entry = true; string key = 1; double value = 2; }"
    read = protobuf(f"message Seen {{ repeated PEntry p = 1; {entry} }}")
    assert read(b"\0\x0a\x0c\x0a\x01a\x11" + struct.pack("<d", 0.5)) == {"p": {"a": 0.5}}


@pytest.mark.parametrize("folder", ["type", "types"])
def test_confluents_decimal_can_be_imported(folder):
    text = (
        f'import "confluent/{folder}/decimal.proto"; message M {{ confluent.type.Decimal d = 1; }}'
    )
    assert protobuf(text)(b"\0\x0a\x06\x0a\x02\x0c\x4e\x18\x02") == {"d": Decimal("31.50")}


def test_a_public_import_is_followed():
    imports = {
        "inner.proto": 'syntax = "proto3"; message Inner { string arm = 1; }',
        "outer.proto": 'syntax = "proto3"; import public "inner.proto";',
    }
    read = protobuf('import "outer.proto"; message M { Inner it = 1; }', **imports)
    assert read(b"\0\x0a\x03\x0a\x01a") == {"it": {"arm": "a"}}
    assert protobuf('import public "outer.proto";', **imports)(b"\0\x0a\x01a") == {"arm": "a"}


@pytest.mark.parametrize(
    ("index", "payload", "record"),
    [
        (0, b"\x0a\x01a", {"arm": "a"}),  # as Java counts
        (1, b"\x10\x07", {"reward": 7}),
        (1, b"\x0a\x01a", {"arm": "a"}),  # and as Python does
        (2, b"\x10\x07", {"reward": 7}),
    ],
)
def test_a_nested_message_is_found_whether_or_not_its_index_skips_maps(index, payload, record):
    inner = "message A { string arm = 1; } message B { int32 reward = 2; }"
    read = protobuf(f"message Outer {{ map<string, string> tags = 1; {inner} }}")
    assert read(bytes([4, 0, 2 * index]) + payload) == record


def test_an_unset_unit_is_no_unit():
    text = 'syntax = "proto3"; message M { int64 user = 1; float clicks = 5; }'
    own = {"arms": [0, 1], "horizon": 9, "reward_window": "1m", "unit": "user", "metrics": FIRST}
    with web_server(lambda *_: (200, {"schema": text, "schemaType": "PROTOBUF"})) as url:
        kafka = {"topics": ["in"], "schema_registry": url}
        source = source_of(load_config({"kafka": kafka, "experiments": {"checkout": own}}))
        values = FRAME + b"\0" + CLICKED, FRAME + b"\0\x08\x07" + CLICKED
        piece = source.read(("in", 0), [Message(0, 1, None, each, None) for each in values])
    assert piece.routed.events.ids.to_pylist() == [None, "7"]


def test_avro_defaults_and_unused_fields_reject_no_record():
    fields = [
        {"name": "reward", "type": "float", "default": 0},
        {"name": "arm", "type": "string", "default": None},
        {"name": "key", "type": {"type": "string", "logicalType": "uuid"}},
        {"name": "until", "type": {"type": "long", "logicalType": "timestamp-millis"}},
    ]
    read = avro_reader([json.dumps({"type": "record", "name": "Seen", "fields": fields})])
    record = read(struct.pack("<f", 0.1) + b"\2a\2?" + b"\xfe" + b"\xff" * 8 + b"\1")
    assert (record["reward"], record["arm"], record["key"]) == (0.1, "a", "?")
    assert "not a valid timestamp-millis" in record["until"]


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (b"\0\x80\0\0\0{}", "no schema has the id 2147483648"),
        (b"\3\0" + bytes(16) + b"{}", "AWS Glue"),
        (json.dumps(observation(0, reward="DE4=")).encode(), "decimal.handling.mode"),
        (json.dumps(observation(0, reward={"scale": 2, "value": "DE4="})).encode(), "Debezium"),
    ],
)
def test_a_record_in_another_framing_is_a_dead_letter_that_names_it(value, cause):
    with web_server(lambda *_: (404, {})) as url:
        kafka = {"topics": ["in"], "schema_registry": url}
        (reason,) = reports_of(load_config({"kafka": kafka, "experiments": PLAIN}), [value])[1]
    assert cause in reason


@pytest.mark.parametrize("per_second", [1, 1000])
def test_a_token_is_renewed_whether_its_expiry_is_in_seconds_or_milliseconds(
    per_second, monkeypatch
):
    clock, given = [time.time()], itertools.count()
    monkeypatch.setattr(
        "streaming_ci.connectors.kafka._clients.tokens.time",
        types.SimpleNamespace(time=lambda: clock[0]),
    )
    settings = {"security_protocol": "SASL_SSL", "sasl_mechanism": "OAUTHBEARER"}

    def sign():
        return str(next(given)), int((clock[0] + 900) * per_second)

    tokens = Tokens(Connection(oauth_callback=sign, **settings))
    assert tokens.current() == ("0", pytest.approx(clock[0] + 900, abs=1))
    clock[0] += 500
    assert tokens.current()[0] == "1"
