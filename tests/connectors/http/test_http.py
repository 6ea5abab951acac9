"""The API, mounted inside a service's own app."""

from dataclasses import asdict
from urllib.parse import quote

import pytest
from fastapi import FastAPI
from fastapi.testclient import TestClient
from prometheus_client.parser import text_string_to_metric_families

from streaming_ci import Experiment, InvalidDesign, RewardJoin, UnitJoin
from streaming_ci.connectors._reports.history import MAX_POINTS, History, next_slot_step
from streaming_ci.connectors.http import create_app
from tests.support import random_log, rng_for

ARMS = ["a", 'b "two"\n', "é/c"]
NAMES = ["plain", "spring sale", "shop/café", "plain/history", "plain/allocation", "50%?"]


def filled(name, length=300):
    experiment = Experiment(ARMS, 300, name=name)
    arms, rewards, vectors = random_log(rng_for(len(name)), length)
    experiment.update_many([ARMS[arm] for arm in arms], rewards, vectors)
    return experiment


def mounted(experiments, **settings):
    service = FastAPI()
    service.mount("/ci", create_app(experiments, **settings))
    return TestClient(service, base_url="http://127.0.0.1/ci/")


@pytest.mark.parametrize("name", NAMES)
def test_any_name_has_its_report_contrasts_and_history(name):
    client, experiment = mounted(map(filled, NAMES)), filled(name)
    path = f"experiments/{quote(name, safe='')}"
    answer = client.get(path)
    assert answer.json() == experiment.report().to_dict()
    assert 0 <= float(answer.headers["X-Report-Age"]) < 60
    for arm, baseline in ((ARMS[2], "a"), (ARMS[1], ARMS[2])):
        row = client.get(f"{path}/contrast", params={"arm": arm, "baseline": baseline}).json()
        assert asdict(experiment.contrast(arm, baseline)).items() <= row.items()
        assert row["anytime_lower"] == experiment.anytime(arm, baseline).lower
        row = client.get(f"{path}/comparison", params={"arm": arm, "baseline": baseline}).json()
        assert asdict(experiment.compare(arm, baseline)).items() <= row.items()
    assert client.get(f"{path}/history").json()[-1]["arms"] == answer.json()["arms"]
    wanted = {"experiment": name, "step": 300, "allocation": experiment.allocation()}
    assert wanted.items() <= client.get(f"{path}/allocation").json().items()
    assert [each["experiment"] for each in client.get("experiments").json()] == sorted(NAMES)


def test_what_is_unknown_is_named_and_nothing_can_be_written():
    client = mounted([filled("plain")])
    for path in ("nope", "nope/history", "nope/contrast?arm=a", "plain/contrast?arm=nope"):
        answer = client.get(f"experiments/{path}")
        assert (answer.status_code, "'nope'" in answer.json()["detail"]) == (404, True)
    assert client.get("experiments/plain/contrast?arm=a").status_code == 422
    assert client.post("experiments/plain").status_code == 405


def test_the_token_guards_everything_but_the_probes():
    client = mounted([filled("plain")], token="sesame")
    for path in ("", "view", "experiments", "experiments/plain", "metrics", "openapi.json"):
        for header in ("", "Bearer wrong", "Bearer ", "Basic !!", "sesame"):
            assert client.get(path, headers={"Authorization": header}).status_code == 401
        assert client.get(path, headers={"Authorization": "Bearer sesame"}).status_code == 200
        assert client.get(path, auth=("anyone", "sesame")).status_code == 200
    assert client.get("healthz").status_code == client.get("readyz").status_code == 200
    with pytest.raises(InvalidDesign, match="not empty"):
        create_app([], token="")


def test_metrics_parse_and_keep_labels_whole():
    experiment = filled("plain", 100)
    join = RewardJoin(experiment, reward_window="1h", default_reward=0)
    join.assign(1, "a", [0.4, 0.3, 0.3])
    families = text_string_to_metric_families(mounted([join]).get("metrics").text)
    samples = {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}
    assert samples["streaming_ci_events_total", "plain"] == 100
    assert samples["streaming_ci_pending", "plain"] == 1
    assert (
        samples["streaming_ci_estimate", ARMS[1], "plain"] == experiment.estimate(ARMS[1]).estimate
    )


def test_an_alert_can_fire_on_a_winner():
    experiment = Experiment(["a", "b"], 1000, name="shop", reward_bounds=(0, 1))
    client, winners = mounted([experiment]), []
    for rewards in ([1, 1, 0, 0] * 5, [1, 1, 0, 1, 0, 1, 0, 0] * 50):
        experiment.update_many(
            ["a", "b"] * (len(rewards) // 2), rewards, [[0.5] * 2] * len(rewards)
        )
        families = text_string_to_metric_families(client.get("metrics").text)
        samples = {(s.name, *s.labels.values()): s.value for f in families for s in f.samples}
        winners.append([samples["streaming_ci_winner", arm, "shop"] for arm in "ab"])
    assert winners == [[0, 0], [0, 1]]
    assert samples["streaming_ci_lift", "b", "a", "shop"] == experiment.compare("b").lift
    assert samples["streaming_ci_allocation", "b", "shop"] == experiment.allocation()["b"] > 0.9
    assert client.get("experiments/shop/allocation").json()["winner"] == "b"
    assert client.get("experiments").json()[0]["decision"]["winner"] == "b"
    other = mounted([Experiment(["a", "b"], 9, estimator="ipw")])
    assert "default estimator" in other.get("experiments/experiment/comparison?arm=b").text
    assert other.get("experiments/experiment/allocation").status_code == 422


def test_a_pair_that_has_no_comparison_keeps_its_contrasts_verdict():
    experiment = Experiment(range(17), 3400)
    experiment.update_many(*random_log(rng_for(0), 3400, 17, concentration=50))
    client, pair = mounted([experiment]), {"arm": 16, "baseline": 1}
    assert client.get("experiments/experiment/contrast", params=pair).json()["verdict"] == "ahead"
    assert client.get("experiments/experiment/comparison", params=pair).status_code == 422


def test_a_mapping_is_read_afresh_and_the_schema_is_served():
    experiments = {}
    client = mounted(experiments)
    assert client.get("experiments").json() == []
    experiments["late"] = Experiment(ARMS, 10)
    experiments["late"].update("a", 1, [0.4, 0.3, 0.3])
    assert client.get("experiments/late").json()["step"] == 1
    schema = client.get("openapi.json").json()
    assert "/experiments/{name}/contrast" in schema["paths"]
    assert (
        schema["components"]["schemas"]["Report"]["properties"].keys()
        == filled("x").report().to_dict().keys()
    )


def test_a_history_stays_bounded():
    experiment, history = Experiment(range(3), 10**6), History()
    while experiment.step < 200_000:
        experiment.update_many(
            *random_log(rng_for(0), next_slot_step(experiment.step) - experiment.step)
        )
        history.add(experiment.report())
    assert 150 < len(history.points(experiment.report())) <= MAX_POINTS


def test_every_metric_has_its_comparisons_and_its_guardrail():
    metrics = {"sales": {}, 'wait "s"': {"goal": "minimize", "guardrail": 5}}
    experiment = Experiment(ARMS, 300, name="x", metrics=metrics, primary="sales")
    arms, rewards, vectors = random_log(rng_for(0), 300)
    experiment.update_many(
        [ARMS[arm] for arm in arms], [(each, -each) for each in rewards], vectors
    )
    client, wait = mounted([experiment]), list(metrics)[1]
    for baseline in ("a", ARMS[1]):
        asked = {"arm": ARMS[2], "baseline": baseline, "metric": wait}
        for route, read in (("comparison", experiment.compare), ("contrast", experiment.contrast)):
            row = client.get(f"experiments/x/{route}", params=asked).json()
            assert asdict(read(ARMS[2], baseline, metric=wait)).items() <= row.items()
    unknown = client.get("experiments/x/comparison", params=asked | {"metric": "sale"})
    assert (unknown.status_code, "'sales'" in unknown.text) == (404, True)
    samples = {
        (each.name, each.labels.get("status")): each.value
        for family in text_string_to_metric_families(client.get("metrics").text)
        for each in family.samples
        if (each.labels.get("metric"), each.labels.get("arm")) == (wait, ARMS[2])
    }
    estimate = experiment.compare(ARMS[2], metric=wait).estimate
    assert samples["streaming_ci_metric_comparison_estimate", None] == estimate
    assert [samples["streaming_ci_guardrail", each] for each in ("held", "breached")] == [1, 0]


@pytest.mark.parametrize("path", ["healthz", "readyz", "metrics", "experiments/plain"])
def test_head_is_answered_as_get_is(path):
    client = mounted([filled("plain")], token="sesame")
    answer = client.head(path, headers={"Authorization": "Bearer sesame"})
    assert (answer.status_code, answer.content) == (200, b"")
    assert client.head(path).status_code == (200 if path.endswith("z") else 401)


def test_the_count_of_ignored_actions_never_falls():
    join = UnitJoin(Experiment(["a", "b"], 9), reward_window=10)
    client, totals = mounted([join]), []
    for step in (
        lambda: [join.action(unit, {"reward": 1}, timestamp=0) for unit in ("early", "outsider")],
        lambda: join.expose("early", "a", [0.5, 0.5], timestamp=0),
        lambda: join.advance(10**6),
    ):
        step()
        families = text_string_to_metric_families(client.get("metrics").text)
        totals += [each.samples[0].value for each in families if each.name.endswith("ignored")]
    assert totals == [0, 0, 1]


def test_a_pair_off_the_baseline_holds_no_guardrail_that_no_action_counted_for():
    metrics = {
        "sales": {"when": {"event": "sale"}},
        "wait": {"value": "ms", "cap": 1, "guardrail": 0.9},
    }
    experiment = Experiment(["a", "b", "c"], 900, name="x", metrics=metrics, primary="sales")
    join = UnitJoin(experiment, reward_window=1)
    for unit in range(600):
        join.expose(unit, "abc"[unit % 3], [1 / 3] * 3, timestamp=unit)
    asked = {"arm": "c", "baseline": "b", "metric": "wait"}
    row = mounted([join]).get("experiments/x/comparison", params=asked).json()
    assert row["anytime_lower"] > -0.9 and row["guardrail"] == "unknown"
