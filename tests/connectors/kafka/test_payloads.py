"""What records' payloads become, with no broker."""

import gc
import io
import json
import struct
import types

import fastavro
import pytest

from streaming_ci import InvalidEvent
from streaming_ci.connectors._addressing import ASSIGNMENT, OBSERVATION, REWARD
from streaming_ci.connectors._config import load_config
from streaming_ci.connectors.kafka._clients import Message
from streaming_ci.connectors.kafka._schemas import Registry, RegistryDown
from streaming_ci.connectors.kafka._schemas.avro import avro_reader

from .kit import web_server
from .offline import source_of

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
