"""SASL over TLS and ACLs, against the real broker."""

import base64
import json
import re
import time

import pytest
from confluent_kafka.admin import (
    AclBinding,
    AclOperation,
    AclPermissionType,
    ResourcePatternType,
    ResourceType,
)

from streaming_ci.connectors.kafka import BrokerError, Worker
from tests.broker import PASSWORD, USER
from tests.support import ROOT, assert_close
from tests.traffic import calm_pass, traffic, without_warnings

from .kit import PATIENT, PLAIN, joined, observation, wait_for, web_server

pytestmark = pytest.mark.both_clients


@pytest.mark.parametrize("mechanism", ["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"])
def test_sasl_over_tls(own_kit, broker, mechanism, monkeypatch, caplog):
    caplog.set_level("DEBUG")
    caplog.set_level("NOTSET", "kafka")
    monkeypatch.setenv("KAFKA_PASSWORD", PASSWORD)
    own_kit.topic(3)
    own_kit.produce_by_user(events := traffic(0, 1000))
    grant(own_kit, documented_acls(own_kit))
    config = own_kit.config({"checkout": joined(1000)}, **secure(broker, mechanism))
    assert_close(without_warnings(own_kit.drain(config)["checkout"]), calm_pass(events, 1000))
    assert PASSWORD not in caplog.text
    assert "Not allowed" not in caplog.text


def test_a_denied_look_at_a_topics_settings_is_reported(own_kit, broker, monkeypatch, caplog):
    monkeypatch.setenv("KAFKA_PASSWORD", PASSWORD)
    topic = own_kit.topic()
    own_kit.produce(map(observation, range(5)))
    grant(own_kit, [acl for acl in documented_acls(own_kit) if acl[-1] != "DescribeConfigs"])
    assert own_kit.drain(own_kit.config(PLAIN, **secure(broker, "PLAIN")))["checkout"]["step"]
    for name in (topic, own_kit.state):
        assert f"settings of {name}, so its cleanup.policy is not checked; grant" in caplog.text


def test_a_wrong_password_or_certificate_is_named(own_kit, broker, monkeypatch):
    monkeypatch.setenv("KAFKA_PASSWORD", "not-the-password")
    own_kit.topic()
    settings = secure(broker, "SCRAM-SHA-256")
    wrong_password = own_kit.start(own_kit.config(PLAIN, **settings))
    del settings["ssl_cafile"]
    untrusted = own_kit.start(own_kit.config(PLAIN, **settings))
    for worker, cause in ((wrong_password, "authentication failed"), (untrusted, "not trusted")):
        log = worker.ends_with(1, seconds=30)
        assert cause in log
        assert "not-the-password" not in log
        assert log.count("\n") == 1


def token(seconds=600):
    parts = {"alg": "none"}, {"sub": USER, "iat": time.time() - 1, "exp": time.time() + seconds}
    return "".join(
        base64.urlsafe_b64encode(json.dumps(each).encode()).decode().rstrip("=") + "."
        for each in parts
    )


def with_tokens(broker, **oauth):
    return secure(broker, "OAUTHBEARER") | {"sasl_username": None, "sasl_password": None} | oauth


def test_oauth_by_client_credentials_outlives_its_tokens(own_kit, broker, caplog):
    given = []

    def issue(login, body):
        if (login, body) != (f"worker:{PASSWORD}", b"grant_type=client_credentials&scope=kafka"):
            return 401, {"error": "invalid_client"}
        given.append(token(6))
        return 200, {"access_token": given[-1], "expires_in": 6}

    own_kit.topic()
    grant(own_kit, documented_acls(own_kit))
    with web_server(issue) as url:
        oauth = with_tokens(
            broker, oauth_token_url=url, oauth_client_id="worker", oauth_scope="kafka"
        )
        with pytest.raises(BrokerError, match="check oauth_client_id"):
            own_kit.drain(own_kit.config(PLAIN, **oauth, oauth_client_secret="wrong"))
        with Worker(own_kit.config(PLAIN, **oauth, oauth_client_secret=PASSWORD, **PATIENT)):
            wait_for(lambda: len(given) > 2)
            own_kit.produce(map(observation, range(5)))
            wait_for(lambda: own_kit.step() == 5)
    assert "Trying again" not in caplog.text


def test_oauth_by_a_function(own_kit, broker):
    own_kit.topic()
    own_kit.produce(map(observation, range(5)))
    grant(own_kit, documented_acls(own_kit))
    oauth = with_tokens(broker, oauth_callback=f"{__name__}:token", oauth_extensions={"pool": "a"})
    assert own_kit.drain(own_kit.config(PLAIN, **oauth))["checkout"]["step"] == 5


def test_check_names_a_missing_permission(own_kit, broker, monkeypatch):
    monkeypatch.setenv("KAFKA_PASSWORD", PASSWORD)
    own_kit.topic()
    own_kit.create(own_kit.estimates)
    grant(
        own_kit,
        [
            acl
            for acl in documented_acls(own_kit)
            if (acl[1], acl[3]) != (own_kit.estimates, "Write")
        ],
    )
    shown = own_kit.run(own_kit.config(PLAIN, **secure(broker, "PLAIN")), name="check", code=1)
    assert f"missing: Write on {own_kit.estimates}." in shown


def documented_acls(kit):
    """The table in docs/reference/kafka-topics.md, with this test's names."""
    own = [kit.estimates, f"{kit.estimates}-history", kit.state, kit.dead_letters]
    resources = {
        "The input topics": ("TOPIC", "LITERAL", kit.topics),
        "The worker's own topics": ("TOPIC", "LITERAL", own),
        "The state topic": ("TOPIC", "LITERAL", [kit.state]),
        "The group": ("GROUP", "LITERAL", [kit.name]),
        "Transactional ids that start with": ("TRANSACTIONAL_ID", "PREFIXED", [kit.state]),
    }
    page = (ROOT / "docs" / "reference" / "kafka-topics.md").read_text()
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
