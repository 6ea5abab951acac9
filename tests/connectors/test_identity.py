"""Who is who in vendors' streams: from a file, through a worker and in the library."""

import gzip
import json

import pytest

from streaming_ci import Experiment, UnitJoin
from streaming_ci.connectors._config import load_config
from tests.connectors.kafka.kit import toml
from tests.connectors.kafka.offline import OfflineWorker, reports_of
from tests.support import DATA, assert_close, command

TRUTH = [(1474, 433), (1526, 446)]
STREAMS = ["clean", "posthog_alias", "segment_alias", "placeholder_id", "renamed_exposure"]
EXPORTED = "2026-03-20T00:00:00Z"
METRICS = {"bought": {"when": {"event": "purchase"}, "aggregate": "any"}}
SETTINGS = {"arms": ["control", "test"], "horizon": 3000, "split": "even", "metrics": METRICS}


def config_for(preset, names=("checkout",), **source):
    experiment = SETTINGS | {"unit": "user", "reward_window": "1d"}
    return {
        "kafka": {"topics": ["events"]},
        "experiments": dict.fromkeys(names, experiment),
        "sources": {"events": source | ({"preset": preset} if preset else {})},
    }


def lines_of(name):
    return gzip.decompress((DATA / "ordinary" / f"{name}.jsonl.gz").read_bytes()).splitlines()


def preset_of(name):
    return "segment" if name.startswith("segment") else "posthog"


def buyers(report):
    return [
        (row["pulls"], round(row["pulls"] * (row["sample_mean"] or 0))) for row in report["arms"]
    ]


def stamped(rows):
    return [json.dumps({"timestamp": 1.7e9 + at} | row).encode() for at, row in enumerate(rows)]


@pytest.fixture
def analysis(tmp_path):
    def run(document, lines):
        (tmp_path / "events.jsonl").write_bytes(b"\n".join(lines))
        (tmp_path / "c.toml").write_text(toml(document))
        flags = "--config", tmp_path / "c.toml", "--as-of", EXPORTED, "--json"
        return command("analyze", tmp_path / "events.jsonl", *flags)

    return run


@pytest.fixture
def both_ways(analysis):
    """Give the report of a file, once a worker has given the same in large and in small pieces."""

    def run(document, lines, pieces=(2, 2000)):
        report = analysis(document, lines).report
        for piece in pieces:
            reports, dead_letters = reports_of(load_config(document), lines, piece=piece)
            assert not dead_letters
            assert_close(reports["checkout"]["units"], report["units"])
            assert_close(reports["checkout"]["counts"], report["counts"])
            assert buyers(reports["checkout"]) == buyers(report)
        return report

    return run


def in_the_library(lines):
    join = UnitJoin(Experiment(**SETTINGS), reward_window="1d")
    for row in map(json.loads, lines):
        inside = row.get("properties", {})
        ids = [row.get(key) for key in ("distinct_id", "anonymousId", "userId", "previousId")]
        ids += [inside.get("$anon_distinct_id"), inside.get("alias")]
        unit, *alias = filter(None, ids)
        if arm := inside.get("$feature_flag_response", inside.get("variation_id")):
            join.expose(unit, arm, timestamp=row["timestamp"])
        elif alias:
            join.link(unit, *alias, timestamp=row["timestamp"])
        else:
            join.action(unit, row, timestamp=row["timestamp"])
    join.advance(EXPORTED)
    return join.report().to_dict()


@pytest.mark.parametrize(
    "name", [pytest.param(each, marks=[pytest.mark.long] * (each == "clean")) for each in STREAMS]
)
def test_each_ordinary_stream_gives_its_truth_every_way(both_ways, name):
    lines = lines_of(name)
    refused = 214 if name == "placeholder_id" else 0
    for report in both_ways(config_for(preset_of(name)), lines, [2000]), in_the_library(lines):
        assert buyers(report) == TRUTH
        assert (report["units"]["merged"], report["units"]["refused_links"]) == (0, refused)
        assert report["decision"]["blocked_by"] == []


def call(user, value, event="$feature_flag_called", **more):
    properties = {"$feature_flag": "checkout", "$feature_flag_response": value}
    properties |= {f"$feature_flag_{key}": each for key, each in more.items()}
    return {"event": event, "distinct_id": user, "properties": properties}


def did(user, event="purchase", **properties):
    return {"event": event, "distinct_id": user, "properties": properties}


def test_a_property_called_alias_links_only_in_posthogs_own_events(both_ways):
    rows = [call(user, "test") for user in "abc"]
    rows += [
        did("a", "$create_alias", alias="A"),
        did("B", "$merge_dangerously", alias="b"),
        did("c", "renamed", alias="C"),
        did("c", alias={"not": "an id"}),
        call("d", "control"),
        did("d", "renamed", alias="C"),
        *map(did, "ABC"),
    ]
    report = both_ways(config_for("posthog"), stamped(rows))
    assert (buyers(report), report["units"]["links"]) == ([(1, 0), (3, 3)], 2)


def test_a_link_whose_properties_are_cut_off_is_rejected_and_a_page_view_is_not(analysis):
    def with_broken(event):
        rows = [call("a", "test"), did("b", event) | {"properties": '{"$anon_distinct_id": "a'}]
        rows[0]["properties"] = json.dumps(rows[0]["properties"])
        return analysis(config_for("posthog"), stamped(rows))

    assert with_broken("$identify").refused("line 2")
    assert with_broken("$create_alias").refused("line 2")
    assert with_broken("$pageview").code == 0


def test_a_flag_with_variants_apart_from_its_values_goes_by_the_variants(both_ways):
    rows = [
        call("a", False, config_version=2, variant_key="control"),
        call("a", False, "$experiment_exposure", variant_key="control"),
        call("b", True, "$experiment_exposure", variant_key="test"),
        call("staff", "test", config_version=2),
        call("rolled out", True, config_version=2),
        call("c", "test"),
    ]
    report = both_ways(config_for("posthog"), stamped(rows))
    assert buyers(report) == [(1, 0), (2, 0)]
    assert (report["counts"]["outside"], report["units"]["returning"]) == (2, 1)


def viewed(user, arm="test", experiment="checkout"):
    properties = {"experiment_id": experiment, "variation_id": arm}
    return {"event": "Experiment Viewed", "anonymousId": user, "properties": properties}


THREE_IDS = {"type": "alias", "anonymousId": "x", "userId": "y", "previousId": "z"}


@pytest.mark.parametrize(("exposed", "buyer"), ["xz", "yz", "zy"])
def test_segments_alias_call_links_all_three_of_its_ids(both_ways, exposed, buyer):
    rows = [viewed(exposed), THREE_IDS, {"event": "purchase", "userId": buyer}]
    report = both_ways(config_for("segment"), stamped(rows))
    assert (buyers(report), report["units"]["links"]) == ([(0, 0), (1, 1)], 2)


def test_the_links_of_one_record_are_held_through_a_restart_of_experiments_that_share():
    worker = OfflineWorker(load_config(config_for("segment", ("one", "other"))))
    rows = [viewed("z", experiment="one"), viewed("y", experiment="other"), THREE_IDS]
    worker.read(stamped(rows), restart=True)
    assert [each["units"]["links"] for each in worker.drain().values()] == [2, 2]


def test_a_record_counts_under_the_id_that_is_no_placeholder(both_ways):
    rows = [viewed(user) | {"userId": "'Undefined'"} for user in "ab"]
    rows += [viewed("0000-0000") | {"userId": user} for user in "cd"]
    rows += [viewed("[object Object]", "control"), viewed(None, "control")]
    rows += [{"event": "purchase", "anonymousId": "guest", "userId": user} for user in "ac"]
    rows += [{"event": "purchase", "userId": "GUEST"}]
    rows += [THREE_IDS | {"anonymousId": "b", "userId": "anonymous"}]
    report = both_ways(config_for("segment"), stamped(rows))
    units = report["units"]
    assert buyers(report) == [(0, 0), (4, 2)]
    assert (units["refused_links"], units["links"], units["stranded"]) == (4, 1, {"bought": 1})
    assert (units["unnamed_exposures"], units["unnamed_by_arm"]) == (2, [2, 0])


def test_exposures_under_ga4s_consent_mode_are_counted_and_passed_over(analysis, both_ways):
    def seen(at, user, arm):
        pairs = {"experiment_id": "checkout", "variation_id": arm}
        return {
            "event_name": "experiment_viewed",
            "event_timestamp": str(1_700_000_000_000_000 + at),
            "user_pseudo_id": user,
            "event_params": [{"key": key, "value": {"string_value": pairs[key]}} for key in pairs],
        }

    rows = [seen(at, f"{at}.1" if at % 3 else None, SETTINGS["arms"][at % 2]) for at in range(60)]
    report = both_ways(config_for("ga4"), stamped(rows), [7])
    assert (buyers(report), report["units"]["unnamed_by_arm"]) == ([(20, 0)] * 2, [10, 10])
    assert "unnamed_exposures" in [each["code"] for each in report["warnings"]]
    assert (report["counts"]["rejected"], report["decision"]["blocked_by"]) == (0, [])
    misnamed = analysis(config_for("ga4", unit="pseudo_id"), stamped(rows))
    assert misnamed.refused("60 records are exposures", "unit field 'pseudo_id'")


def test_what_a_flag_gives_outsiders_is_no_arm_unless_it_is_listed(both_ways):
    values = ["control", "test", "disabled", "OFF", "holdout-3", False]
    lines = stamped({"user": at, "arm": arm} for at, arm in enumerate(values))
    document = config_for(None)
    report = both_ways(document, lines)
    assert (buyers(report), report["counts"]["outside"]) == ([(1, 0)] * 2, 4)
    document["experiments"]["checkout"] |= {"arms": values[:3]}
    report = both_ways(document, lines)
    assert (buyers(report), report["counts"]["outside"]) == ([(1, 0)] * 3, 3)


@pytest.mark.parametrize(
    ("preset", "alias", "exposure"),
    [
        ("posthog", "properties.$anon_distinct_id", '{"event": ["$feature_flag_called"]}'),
        ("segment", "userId", '{"event": ["Experiment Viewed"]}'),
    ],
)
def test_a_preset_is_stored_as_release_1_2_stored_it(preset, alias, exposure):
    def stored(**source):
        paths = load_config(config_for(preset, **source)).experiments["checkout"].paths
        return {key.removeprefix("sources.events."): path for key, path in paths.items()}

    assert (stored()["alias"], stored()["exposure test"]) == (alias, exposure)
    assert stored().keys() == {"unit", "alias", "id", "exposure test", "experiment", "arm"}
    assert stored(alias=[alias]) == stored() != stored(alias=[alias, "another"])


@pytest.mark.parametrize("source", [{}, {"exposure": {"arm": ["control", "test"]}}])
def test_a_table_of_users_passes_over_those_outside_the_experiment(both_ways, source):
    arms = ["control", "disabled", "test", "excluded" if source else "Off"]
    experiment = {"arms": ["control", "test"], "horizon": 9, "split": "even"}
    document = config_for(None, **source) | {"experiments": {"checkout": experiment}}
    report = both_ways(document, stamped({"arm": arm, "reward": 1} for arm in arms), [1, 9])
    assert (buyers(report), report["counts"]["outside"]) == ([(1, 1)] * 2, 2)
