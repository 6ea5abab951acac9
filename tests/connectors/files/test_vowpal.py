"""Vowpal Wabbit's logs."""

import json

import pytest

from tests.support import DATA

VW = DATA / "forms" / "vw"


def decision(tags, place, reward, **more):
    ranked = [place, *(each for each in range(1, len(tags) + 1) if each != place)]
    line = {"_label_cost": -reward, "_label_probability": 1 / len(tags), "_label_Action": place}
    line |= {"a": ranked, "p": [1 / len(tags)] * len(tags)}
    return json.dumps(line | {"c": {"_multi": tags}} | more) + "\n"


def by_name(report):
    return {row["name"] or row["arm"]: (row["pulls"], row["sample_mean"]) for row in report["arms"]}


@pytest.mark.parametrize("name", ["reordered.dsjson", "with_rewards.dsjson", "text.vw"])
def test_the_samples_have_the_clean_pulls_and_means(cli, name):
    clean = by_name(cli("analyze", VW.parent / "tables" / "clean.csv", "--json").report)
    outcome = cli("analyze", VW / name, "--json")
    for arm, (pulls, mean) in by_name(outcome.report).items():
        wanted = clean["abc"[int(arm) - 1] if arm.isdecimal() else arm]
        assert (pulls, mean) == (wanted[0], pytest.approx(wanted[1]))
    assert ("not decisions" in outcome.err) == (name == "with_rewards.dsjson")


def test_dropped_events_are_refused_unless_all_were_dropped_alike(cli, analyze):
    assert cli("analyze", VW / "dropped.dsjson").refused("pdrop", "line")
    content = "".join(decision([{}, {}], place, place, pdrop=0.9) for place in (1, 2))
    assert by_name(analyze(content).report) == {"1": (1, 1), "2": (1, 2)}


def test_the_files_of_one_log_must_agree_on_pdrop_and_on_tags(cli, tmp_path):
    (tmp_path / "1").write_text(decision([{}, {}], 1, 1))
    (tmp_path / "2").write_text(decision([{}, {}], 2, 0))
    assert cli("analyze", tmp_path, "--json").report["step"] == 2
    (tmp_path / "2").write_text(decision([{}, {}], 2, 0, pdrop=0.9))
    assert cli("analyze", tmp_path).refused("pdrop")
    (tmp_path / "2").write_text(decision([{"_tag": "x"}, {"_tag": "y"}], 2, 0))
    assert cli("analyze", tmp_path).refused("the earlier ones do not")


def test_candidates_that_move_without_tags_get_a_note(analyze):
    one, other = {"article": "x"}, {"article": "y"}
    for second, noted in (([one, other], False), ([other, one], True)):
        outcome = analyze(decision([one, other], 1, 1) + decision(second, 2, 0))
        assert ("each arm is a place" in outcome.err) == noted


def test_the_label_is_on_the_candidate_at_its_index(analyze):
    lines = (decision([{}, {}], at + 1, at, _labelIndex=at, _label_Action=0) for at in (0, 1))
    assert by_name(analyze("".join(lines)).report) == {"1": (1, 0), "2": (1, 1)}


def test_an_id_among_a_text_candidates_features_is_its_tag(analyze):
    content = "0:-1:0.5 |a id=x\n|a id=y\n\n0:-3:0.5 |a id=y\n|a id=x\n"
    assert by_name(analyze(content).report) == {"x": (1, 1), "y": (1, 3)}


@pytest.mark.parametrize(
    "tagged",
    [
        lambda tag: {"_tag": tag},
        lambda tag: {"i": {"id": tag}},
        lambda tag: {"brand": {"id": 7}, "j": [{"id": tag}]},
    ],
)
def test_actions_are_numbered_as_first_seen_and_shown_by_name(analyze, cli, tmp_path, tagged):
    news, sport = tagged("news"), tagged("sport")
    content = (
        decision([sport, news], 1, 5)
        + decision([news, sport], 1, 1)
        + decision([news, sport], 2, 7)
    )
    report = analyze(content, "--baseline", "news").report
    assert [(row["arm"], row["name"]) for row in report["arms"]] == [("1", "sport"), ("2", "news")]
    assert by_name(report) == {"sport": (2, 6), "news": (1, 1)}
    assert report["contrasts"][0]["baseline"] == "2"
    assert "against news" in cli("analyze", tmp_path / "log", "--baseline", "2").out


def test_dsjson_in_other_dress(analyze):
    lines = [decision([{}, {}], place, place) for place in (1, 2)]
    for content in (
        "# exported\n" + "".join(lines),
        f"[\n{','.join(lines)}]",
        "".join(lines).replace("_label_cost", "_label_Cost").replace("_Action", "_action"),
    ):
        assert by_name(analyze(content).report) == {"1": (1, 1), "2": (1, 2)}


@pytest.mark.parametrize("shared", ["shared |user a\n", ""])
def test_the_text_format_with_a_line_for_each_candidate(analyze, shared):
    blocks = ["|item x\n0:-1:0.5 |item y\n", "0:-3:0.5 |item x\n|item y\n", "|item x\n|item y\n"]
    outcome = analyze("\n".join(shared + each for each in blocks))
    assert by_name(outcome.report) == {"1": (1, 3), "2": (1, 1)}
    assert "1 examples with no label" in outcome.err
    tagged = [
        "x|item x\n0:-1:0.5 y|item y\n",
        "0:-3:0.5 y|item y\nx|item x\n",
        "0:0:0.5 x|item\ny|item\n",
    ]
    assert by_name(analyze("\n".join(shared + each for each in tagged)).report) == {
        "x": (1, 0),
        "y": (2, 2),
    }
