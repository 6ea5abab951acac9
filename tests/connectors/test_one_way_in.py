"""The same records give the same reports from a file and from a topic."""

import json
from datetime import UTC, datetime

import pytest

from streaming_ci.connectors._config import load_config
from streaming_ci.connectors._reading import casts
from streaming_ci.connectors._reading import records as reading
from tests import business
from tests.support import assert_close, rng_for, seeds
from tests.traffic import START, traffic

from .kafka.kit import joined, toml
from .kafka.offline import reports_of

SPELLINGS = {
    "id": lambda n: [n, str(n), float(n), f"{n}.0", f" {n}"],
    "user_id": lambda n: [n, str(n), float(n), f"{n}.0", f"{n} "],
    "timestamp": lambda s: [s, round(s * 1000), str(s), datetime.fromtimestamp(s, UTC).isoformat()],
    "amount": lambda x: [x, str(x), str(x).replace(".", ",")],
    "reward": lambda x: [x, str(x), bool(x), "TRUE" if x else "no"],
    "experiment": lambda name: [name, f" {name}"],
}
# Each spoils a record, or makes it somebody else's.
MISHAPS = [
    {"experiment": None},
    {"experiment": "NULL"},
    {"experiment": "unknown"},
    {"experiment": ["x"]},
    {"arm": "z"},
    {"timestamp": "noon"},
    {"timestamp": None},
    {"id": "NULL"},
    {"user_id": None},
    {"amount": "free"},
    {"propensities": None},
    {"propensities": [0.9, 0.9, 0.9]},
]


def by_id(seed, name):
    events = traffic(seed, 200, name=name, spacing=400)
    return joined(200), [each | {"timestamp": each["timestamp"] / 1000} for each in events]


def by_unit(seed, name):
    exposed = business.exposures(seed, 150, name)
    return business.settings(150), exposed + business.actions(seed, exposed)


def observed(seed, name):
    events = [each | {"reward": at % 2} for at, each in enumerate(by_id(seed, name)[1])]
    return {"arms": ["a", "b", "c"], "horizon": 150}, [each for each in events if "arm" in each]


def unruly(rng, records, share):
    """In time order, as lines. Ids become numbers, which have the most spellings."""
    numbers = {}
    for record in sorted(records, key=lambda each: each["timestamp"]):
        for field in {"id", "user_id"} & record.keys():
            record[field] = numbers.setdefault(record[field], len(numbers))
        for field in SPELLINGS if share else ():
            if field in record and rng.random() < share:
                spellings = SPELLINGS[field](record[field])
                record[field] = spellings[rng.integers(len(spellings))]
        mishap = MISHAPS[rng.integers(len(MISHAPS))] if rng.random() < share / 5 else {}
        # The one difference: only files offer a reward that names no experiment to several.
        if "arm" not in record and "reward" in record and "experiment" in mishap:
            mishap = {}
        line = json.dumps(record | mishap).encode()
        yield line[:-3] if rng.random() < share / 50 else line


def analysed(cli, folder, document, lines):
    (folder / "c.toml").write_text(toml(document))
    (folder / "in.jsonl").write_bytes(b"\n".join(lines))
    flags = "--config", folder / "c.toml", "--json", "--skip-invalid", "--as-of", "1750000000"
    outcome = cli("analyze", folder / "in.jsonl", *flags)
    assert outcome.code == 0, outcome
    return {each["experiment"]: each for each in map(json.loads, outcome.out.splitlines())}


@seeds(4)
@pytest.mark.parametrize(
    "kinds",
    [[by_id], [by_unit], [observed], [by_id, by_id], [by_unit, by_unit, by_id, observed]],
    ids=lambda kinds: "+".join(each.__name__ for each in kinds),
)
def test_a_file_and_a_topic_give_the_same_reports(cli, tmp_path, kinds, seed):
    rng, experiments, records = rng_for(seed), {}, []
    for at, kind in enumerate(kinds):
        settings, own = kind(10 * seed + at, f"test{at}")
        experiments[f"test{at}"] = settings | ({"start": START + 9000} if seed == 2 else {})
        records += own
    lines = list(unruly(rng, records, 0.3 * bool(seed)))
    document = {"kafka": {"topics": ["in"]}, "experiments": experiments}

    from_file = analysed(cli, tmp_path, document, lines)
    from_topic, letters = reports_of(load_config(document), lines, piece=int(rng.integers(30, 300)))
    assert_close(from_topic, from_file)
    assert all(each["step"] > 100 for each in from_file.values())
    assert bool(letters) == bool(seed) == all(e["counts"]["rejected"] for e in from_file.values())


def test_a_column_is_converted_once_however_many_experiments_read_it(cli, tmp_path, monkeypatch):
    calls = []
    for module, name in ((casts, "ids"), (casts, "numbers"), (reading, "read_times")):
        convert = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a, it=convert: calls.append(it) or it(*a))
    lines = list(unruly(rng_for(0), by_unit(0, "test0")[1], 0))
    counts = []
    for size in (1, 12):
        experiments = {f"test{at}": business.settings(150) for at in range(size)}
        document = {"kafka": {"topics": ["in"]}, "experiments": experiments}
        assert len(analysed(cli, tmp_path, document, lines)) == size
        assert len(reports_of(load_config(document), lines)[0]) == size
        counts.append(len(calls))
        calls.clear()
    assert counts[0] == counts[1] > 0


ASSIGNED = {"arm": "a", "propensities": [0.4, 0.3, 0.3], "id": 1}
TWO = {"one": joined(9), "other": joined(9)}


@pytest.mark.parametrize(
    ("record", "key", "steps", "rejected"),
    [
        (ASSIGNED | {"experiment": "one"}, b"other", [1, 0], [0, 0]),
        (ASSIGNED | {"experiment": ""}, b"other", [0, 1], [0, 0]),
        (ASSIGNED | {"experiment": "unknown"}, b"one", [0, 0], [0, 0]),
        (ASSIGNED | {"experiment": "one", "arm": "z"}, None, [0, 0], [1, 0]),
        (ASSIGNED, b"user-7", [0, 0], [1, 1]),
        ({"id": 1, "reward": 1}, None, [0, 0], [1, 1]),
        ({"event": "heartbeat"}, None, [0, 0], [0, 0]),
        (None, b"one", [0, 0], [1, 0]),
        (None, b"user-7", [0, 0], [1, 1]),
    ],
)
def test_a_record_goes_by_its_name_and_then_its_key(record, key, steps, rejected):
    value = json.dumps(record | {"timestamp": START}).encode() if record else b"{"
    config = load_config({"kafka": {"topics": ["in"]}, "experiments": TWO})
    reports, letters = reports_of(config, [value], [key])
    assert [each["step"] for each in reports.values()] == steps
    assert [each["counts"]["rejected"] for each in reports.values()] == rejected
    assert len(letters) == (
        0 if record and record.get("experiment") == "unknown" else 1 - sum(steps)
    )


def test_a_tombstone_is_a_dead_letter_and_no_loss():
    config = load_config({"kafka": {"topics": ["in"]}, "experiments": {"x": business.settings(9)}})
    reports, letters = reports_of(config, [None])
    assert (len(letters), reports["x"]["counts"]["rejected"]) == (1, 0)


def test_in_files_a_reward_that_names_no_experiment_finds_its_assignment(cli, tmp_path):
    records = [ASSIGNED | {"experiment": "one"}, ASSIGNED | {"experiment": "other", "id": 2}]
    records += [{"id": 2, "reward": 1}]
    lines = [json.dumps(each | {"timestamp": START}).encode() for each in records]
    reports = analysed(cli, tmp_path, {"experiments": TWO}, lines).values()
    assert [each["arms"][0]["sample_mean"] for each in reports] == [0, 1]
    assert [each["counts"]["unmatched"] for each in reports] == [0, 0]
