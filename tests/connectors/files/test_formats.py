"""One log in many forms gives one result."""

import csv
import gzip
import io
import json
import unicodedata

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from streaming_ci import Experiment
from tests.support import assert_close, random_log, rng_for
from tests.traffic import without_warnings

ARMS, CLICKS, VECTORS = random_log(rng_for(0), 300, binary=True)
VECTORS = VECTORS.round(4)
LABELS = ["1", "café", "c"]
HEADER = ["arm", "reward", *(f"p_{label}" for label in LABELS)]
ROWS = [
    [LABELS[arm], int(click), *vector]
    for arm, click, vector in zip(ARMS, CLICKS, VECTORS.tolist(), strict=True)
]
EVENTS = [
    {"arm": arm, "reward": click, "propensities": dict(zip(LABELS, vector, strict=True))}
    for arm, click, *vector in ROWS
]


def table(header=HEADER, cell=lambda column, value: value, rows=ROWS, **dialect):
    text = io.StringIO()
    writer = csv.writer(text, **{"lineterminator": "\n"} | dialect)
    writer.writerows([header, *([cell(*each) for each in enumerate(row)] for row in rows)])
    return text.getvalue()


def json_lines(events):
    return "".join(f"{json.dumps(event, ensure_ascii=False)}\n" for event in events)


def parquet(records):
    file = io.BytesIO()
    pq.write_table(pa.Table.from_pylist(records), file)
    return file.getvalue()


def clean(labels=LABELS, **settings):
    experiment = Experiment(labels, 300, **settings)
    experiment.update_many([labels[arm] for arm in ARMS], CLICKS, VECTORS)
    return experiment.report().to_dict()


FLAT = [dict(zip(HEADER, row, strict=True)) for row in ROWS]
FORMS = {
    "csv": table(),
    "tsv": table(delimiter="\t"),
    "quoted": table(quoting=csv.QUOTE_ALL),
    "gzip": gzip.compress(table().encode()),
    "byte-order mark": table().encode("utf-8-sig"),
    "utf-16": table(delimiter="\t").encode("utf-16"),
    "utf-16 without a mark": table().encode("utf-16-be"),
    "windows-1252": table().encode("cp1252"),
    "crlf": table(lineterminator="\r\n"),
    "cr": table(lineterminator="\r"),
    "no last line end": table().rstrip(),
    "decimal commas": table(cell=lambda _, value: str(value).replace(".", ","), delimiter=";"),
    "upper-case header": table([name.upper() for name in HEADER]),
    "spaces in the header": table([f" {name.replace('_', ' ').title()} " for name in HEADER]),
    "spaces after commas": table().replace(",", ", "),
    "blank rows": table(rows=[[], *ROWS[:9], [""] * 5, [], *ROWS[9:], [""] * 5]),
    "rows of only commas": table(rows=[*ROWS[:9], [""] * 5, *ROWS[9:]]),
    "title": "Checkout test, by arm\nsep=,\n,,,,\n" + table(),
    "index column": table(["", *HEADER], rows=[[index, *row] for index, row in enumerate(ROWS)]),
    "true and false": table(cell=lambda at, value: str(value == 1).upper() if at == 1 else value),
    "percentages": table(cell=lambda at, value: f"{value * 100:.2f}%" if at > 1 else value),
    "arm 1.0": table(cell=lambda _, value: "1.0" if value == "1" else value),
    "json lines": json_lines(EVENTS),
    "json lines from Windows": json_lines(EVENTS).replace("\n", "\r\n\r\n").encode("utf-16"),
    "json with numbers and booleans": json_lines(EVENTS)
    .replace('"arm": "1"', '"arm": 1')
    .replace('"reward": 1', '"reward": true'),
    "flat json lines": json_lines(FLAT),
    "json array": json.dumps(EVENTS),
    "indented json array": json.dumps(EVENTS, indent=2),
    "indented json objects": "\n".join(json.dumps(event, indent=2) for event in EVENTS),
    "json in a cell": table(
        ["arm", "reward", "propensities"],
        rows=[
            [event["arm"], event["reward"], json.dumps(event["propensities"])] for event in EVENTS
        ],
    ),
    "python dict in a cell": table(
        ["arm", "reward", "propensities"], rows=[each.values() for each in EVENTS]
    ),
    "decomposed accents": unicodedata.normalize("NFD", table()),
    "parquet": parquet(FLAT),
    "nested parquet": parquet(EVENTS),
    "gzipped parquet": gzip.compress(parquet(FLAT)),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("chunk", [1 << 18, 997], ids=["whole", "in pieces"])
def test_each_form_gives_the_clean_values(analyze, form, chunk, monkeypatch):
    monkeypatch.setattr("streaming_ci.connectors._files.open_file._CHUNK", chunk)
    report = analyze(FORMS[form]).report_at_its_length
    assert_close(report, clean())


def test_a_guessed_encoding_is_said_and_a_mixed_one_refused(analyze):
    assert "Windows-1252" in analyze(FORMS["windows-1252"]).err
    assert analyze(table().encode() + "café,1,0,1,0\n".encode("cp1252")).refused(
        "line 302", "--encoding"
    )
    assert_close(
        analyze(table().encode("cp850"), "--encoding", "cp850").report_at_its_length, clean()
    )


def test_a_point_among_decimal_commas_is_ambiguous(analyze):
    content = "arm;reward;p_a;p_b\na;1,234;0,5;0,5\nb;1.234,5;0,5;0,5\n"
    assert [row["sample_mean"] for row in analyze(content).report["arms"]] == [1.234, 1234.5]
    assert analyze(content + "a;1.234;0,5;0,5\n").refused("line 4", "ambiguous")
    no_clue = "arm;reward;p_a;p_b\na;912;50%;50%\nb;1.087;50%;50%\n"
    assert analyze(no_clue).refused("line 3", "--decimal-mark")
    for mark, value in ((",", 1087), (".", 1.087)):
        assert analyze(no_clue, "--decimal-mark", mark).report["arms"][1]["sample_mean"] == value


def test_dotted_paths_reach_into_nested_json(analyze):
    nested = [
        {
            "pick": {"item": arm, "odds": vector},
            "outcomes": [{"value": click}],
            "site": {"id": site},
        }
        for arm, click, *vector in ROWS
        for site in (1, 2)
    ]
    outcome = analyze(
        json_lines(nested),
        *("--arm-column", "pick.item", "--reward-column", "outcomes.0.value"),
        *("--propensities-column", "pick.odds", "--arms", ",".join(LABELS), "--where", "site.id=2"),
    )
    assert_close(outcome.report_at_its_length, clean())
    assert analyze(json_lines(nested)).refused("'pick.item'", "--arm-column")


def test_other_column_names_and_the_chosen_probability(analyze):
    renamed = table(["Variant", "Clicked", *(f"prob {label}" for label in LABELS)])
    names = ["--arm-column", "variant", "--reward-column", "clicked"]
    assert_close(
        analyze(renamed, *names, "--propensity-prefix", "prob_").report_at_its_length, clean()
    )
    rows = [[row[0], row[1], row[2 + arm]] for row, arm in zip(ROWS, ARMS, strict=True)]
    chosen = table(["Variant", "Clicked", "score"], rows=rows)
    outcome = analyze(chosen, *names, "--propensity-column", "score", "--arms", ",".join(LABELS))
    wanted = clean(estimator="weighted_average", weights="constant")
    assert_close(outcome.report["arms"], wanted["arms"])


def test_dsjson_is_read_in_its_shuffled_order(analyze):
    rng, decisions = rng_for(1), []
    for index, (arm, click, vector) in enumerate(zip(ARMS.tolist(), CLICKS, VECTORS, strict=True)):
        ranking = [arm, *(other for other in rng.permutation(3).tolist() if other != arm)]
        decision = {
            "_label_cost": -click,
            "_label_probability": vector[arm],
            "_label_Action": arm + 1,
            "_labelIndex": arm,
            "Timestamp": "2026-01-01T00:00:00.0000000Z",
            "Version": "1",
            "EventId": f"e{index}",
            "a": [each + 1 for each in ranking],
            "c": {"_multi": [{}, {}, {}]},
            "p": vector[ranking].tolist(),
        }
        decisions.append(decision)
        if index % 50 == 0:
            decisions.append(
                decision | {"_skipLearn": True, "_label_cost": -9, "EventId": f"s{index}"}
            )
    plain = analyze(json_lines(decisions), "--no-contextual").report
    assert_close(without_warnings(plain), without_warnings(clean(["1", "2", "3"])))
    outcome = analyze(json_lines(decisions))
    assert outcome.report["contextual"] and "taken to depend on the unit" in outcome.err
    assert "6 decisions marked _skipLearn" in outcome.err
