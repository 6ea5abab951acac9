import pytest

from streaming_ci import InvalidDesign
from streaming_ci.connectors._config import ConfigWatch
from streaming_ci.connectors._config.loading import load_config

CONFIG = """
[kafka]
bootstrap_servers = "127.0.0.1:1"
topics = ["events"]
{kafka}
[experiments.checkout]
arms = ["a", "b"]
horizon = 100
{rest}
"""


@pytest.mark.parametrize(
    ("kafka", "rest", "parts"),
    [
        ("group = 'x'", "", ["[kafka]", "did you mean 'group_id'"]),
        ("", "horizn = 5", ["[experiments.checkout]", "did you mean 'horizon'"]),
        ("", "[htp]", ["did you mean 'http'"]),
        ("", "[fields]\narms = 'x'", ["did you mean 'arm'"]),
        ("grace = 'soon'", "", ["grace must be a duration"]),
        ("partitioning = 'by_user'", "", ["partitioning"]),
        ("estimates_topic = 'events'", "", ["named twice"]),
        ("client = 'rdkafka'", "", ["unknown client"]),
        ("sasl_mechanism = 'PLAIN'", "", ["security_protocol"]),
        ("sasl_password = '${NOT_SET_ANYWHERE}'", "", ["NOT_SET_ANYWHERE is not set"]),
        ("options = {isolation_level = 'read_uncommitted'}", "", ["cannot be set here"]),
        ("options = {fetch_max_byte = 5}", "", ["did you mean 'fetch_max_bytes'"]),
        ("client = 'confluent'\noptions = {'fetch.max.byte' = 5}", "", ["fetch.max.byte"]),
        ("client = 'confluent'\noptions = {'topic.auto.offset.reset' = 'end'}", "", ["cannot be"]),
        ("start_time = 'dawn'", "", ["start_time"]),
        ("", "reward_window = '10m'", ["default_reward"]),
        ("", "reward_window = 1\ndefault_reward = 2\nreward_bounds = [0, 1]", ["outside"]),
        ("", "[http]\nhost = '0.0.0.0'", ["set a token"]),
        ("= 1", "", ["not valid TOML", "line 5"]),
    ],
)
def test_a_mistake_in_the_config_gets_one_message(cli, tmp_path, kafka, rest, parts):
    path = tmp_path / "config.toml"
    path.write_text(CONFIG.format(kafka=kafka, rest=rest))
    outcome = cli("run", path)
    assert outcome.refused(*parts)
    assert outcome.err.count("\n") == 1


def test_the_environment_fills_in_strings_and_secrets_stay_out_of_reprs(monkeypatch):
    monkeypatch.setenv("SECRET", "hunter2")
    monkeypatch.setenv("PORT", "8123")
    kafka = {"sasl_password": "${SECRET}$${SECRET}"}
    config = load_config(
        {"kafka": kafka, "http": {"port": "${PORT}", "token": "${SECRET}"}}, purpose="serve"
    )
    assert (config.kafka.sasl_password, config.http.port) == ("hunter2${SECRET}", 8123)
    assert "hunter2" not in repr(config)


def test_a_folder_is_one_config(tmp_path):
    (tmp_path / "worker.toml").write_text(CONFIG.format(kafka="", rest=""))
    (tmp_path / "search.toml").write_text("arms = [1, 2]\nhorizon = 5\nstart = 2026-12-01")
    (tmp_path / "old.toml").write_text("archived = true")
    for ignored in (".search.toml", "search.toml.swp"):
        (tmp_path / ignored).write_text("[")
    config = load_config(tmp_path)
    assert (sorted(config.experiments), config.archived) == (["checkout", "search"], ("old",))
    (tmp_path / "checkout.toml").write_text("horizon = 5")
    with pytest.raises(InvalidDesign, match=r"another file has experiments\.checkout"):
        load_config(tmp_path)


def test_an_edit_is_taken_once_it_has_stood_unless_it_needs_a_restart(tmp_path, monkeypatch):
    monkeypatch.setattr("streaming_ci.connectors._config.watching._LOOK_SECONDS", 0)
    (path := tmp_path / "worker.toml").write_text(CONFIG.format(kafka="", rest=""))
    watch, levels = ConfigWatch(path), []
    for kafka, rest in (("", "level = 0.9"), ("grace = 9", "level = 0.8")):
        path.write_text(CONFIG.format(kafka=kafka, rest=rest))
        for _ in range(2):
            watch.look()
            levels.append(watch.config.experiments["checkout"].design.level)
    assert levels == [0.95, 0.9, 0.9, 0.9]
    assert "'kafka.grace' cannot change" in watch.problem
