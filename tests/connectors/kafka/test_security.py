"""SASL over TLS, against the real broker."""

import pytest

from tests.broker import PASSWORD, USER
from tests.support import assert_close
from tests.traffic import calm_pass, traffic, without_warnings

from .kit import PLAIN, joined


@pytest.mark.parametrize("mechanism", ["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"])
def test_sasl_over_tls(own_kit, own_broker, mechanism, monkeypatch, caplog):
    caplog.set_level("DEBUG")
    caplog.set_level("NOTSET", "kafka")
    monkeypatch.setenv("KAFKA_PASSWORD", PASSWORD)
    own_kit.topic(3)
    own_kit.produce_by_user(events := traffic(0, 1000))
    config = own_kit.config({"checkout": joined(1000)}, **secure(own_broker, mechanism))
    assert_close(without_warnings(own_kit.drain(config)["checkout"]), calm_pass(events, 1000))
    assert PASSWORD not in caplog.text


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


def secure(broker, mechanism):
    return {
        "bootstrap_servers": broker.secure_address,
        "security_protocol": "SASL_SSL",
        "ssl_cafile": str(broker.certificate),
        "sasl_mechanism": mechanism,
        "sasl_username": USER,
        "sasl_password": "${KAFKA_PASSWORD}",
    }
