"""SASL over TLS and ACLs, against the real broker."""

import re

import pytest
from confluent_kafka.admin import (
    AclBinding,
    AclOperation,
    AclPermissionType,
    ResourcePatternType,
    ResourceType,
)

from tests.broker import PASSWORD, USER
from tests.support import ROOT, assert_close
from tests.traffic import calm_pass, traffic, without_warnings

from .kit import PLAIN, joined, observation


@pytest.mark.parametrize("mechanism", ["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"])
def test_sasl_over_tls(own_kit, own_broker, mechanism, monkeypatch, caplog):
    caplog.set_level("DEBUG")
    caplog.set_level("NOTSET", "kafka")
    monkeypatch.setenv("KAFKA_PASSWORD", PASSWORD)
    own_kit.topic(3)
    own_kit.produce_by_user(events := traffic(0, 1000))
    grant(own_kit, documented_acls(own_kit))
    config = own_kit.config({"checkout": joined(1000)}, **secure(own_broker, mechanism))
    assert_close(without_warnings(own_kit.drain(config)["checkout"]), calm_pass(events, 1000))
    assert PASSWORD not in caplog.text
    assert "Not allowed" not in caplog.text


def test_a_denied_look_at_a_topics_settings_is_reported(own_kit, own_broker, monkeypatch, caplog):
    monkeypatch.setenv("KAFKA_PASSWORD", PASSWORD)
    topic = own_kit.topic()
    own_kit.produce(map(observation, range(5)))
    grant(own_kit, [acl for acl in documented_acls(own_kit) if acl[-1] != "DescribeConfigs"])
    assert own_kit.drain(own_kit.config(PLAIN, **secure(own_broker, "PLAIN")))["checkout"]["step"]
    for name in (topic, own_kit.state):
        assert f"settings of {name}, so its cleanup.policy is not checked; grant" in caplog.text


def test_a_wrong_password_or_certificate_is_named(own_kit, own_broker, monkeypatch):
    monkeypatch.setenv("KAFKA_PASSWORD", "not-the-password")
    own_kit.topic()
    settings = secure(own_broker, "SCRAM-SHA-256")
    wrong_password = own_kit.start(own_kit.config(PLAIN, **settings))
    del settings["ssl_cafile"]
    untrusted = own_kit.start(own_kit.config(PLAIN, **settings))
    for worker, cause in ((wrong_password, "authentication failed"), (untrusted, "not trusted")):
        log = worker.ends_with(1, seconds=30)
        assert cause in log
        assert "not-the-password" not in log
        assert log.count("\n") == 1


def documented_acls(kit):
    """The table in docs/kafka.md, with this test's names."""
    own = [kit.estimates, f"{kit.estimates}-history", kit.state, kit.dead_letters]
    resources = {
        "The input topics": ("TOPIC", "LITERAL", kit.topics),
        "The worker's own topics": ("TOPIC", "LITERAL", own),
        "The state topic": ("TOPIC", "LITERAL", [kit.state]),
        "The group": ("GROUP", "LITERAL", [kit.name]),
        "Transactional ids that start with": ("TRANSACTIONAL_ID", "PREFIXED", [kit.state]),
    }
    page = (ROOT / "docs" / "kafka.md").read_text()
    return [
        (kind, name, pattern, operation)
        for row, (kind, pattern, names) in resources.items()
        for operation in re.search(rf"\| {row}[^|]*\| ([^|]*) \|", page)[1].split(", ")
        for name in names
    ]


def grant(kit, acls):
    bindings = [
        AclBinding(
            ResourceType[kind],
            name,
            ResourcePatternType[pattern],
            f"User:{USER}",
            "*",
            AclOperation[operation.replace("Configs", "_Configs").upper()],
            AclPermissionType.ALLOW,
        )
        for kind, name, pattern, operation in acls
    ]
    for answer in kit.admin.create_acls(bindings).values():
        answer.result()


def secure(broker, mechanism):
    return {
        "bootstrap_servers": broker.secure_address,
        "security_protocol": "SASL_SSL",
        "ssl_cafile": str(broker.certificate),
        "sasl_mechanism": mechanism,
        "sasl_username": USER,
        "sasl_password": "${KAFKA_PASSWORD}",
    }
