"""Dates that can be read only one way are read, and the others are refused with the way out."""

import io
import json
from datetime import UTC, date, datetime, timedelta

import openpyxl
import pytest

from streaming_ci import InvalidEvent
from streaming_ci._base.times import instant, is_date
from streaming_ci.connectors._batches import Column, Fields
from streaming_ci.connectors._config import load_config
from streaming_ci.connectors._reading import read_times
from tests.connectors.kafka.offline import reports_of

COUNTS = "--count-column", "users", "--reward-column", "sales"
# Across the end of a month, so that the wrong order of day and month gives another order of days.
DAYS = [date(2026, 2, 1), date(2026, 2, 12), date(2026, 3, 1), date(2026, 3, 2), date(2026, 3, 13)]


def table(dates):
    rows = [
        f'"{text}",{arm},{300 - 40 * at * step},{50 - 7 * at}'
        for at, text in enumerate(dates)
        for step, arm in enumerate("ab")
    ]
    return "\n".join(["date,arm,users,sales", *rows, ""])


def written(form, days=DAYS):
    return [day.strftime(form) for day in days]


@pytest.mark.parametrize(
    ("text", "iso"),
    [
        ("2026/03/01", "2026-03-01"),
        ("2026.3.1", "2026-03-01"),
        ("2026-3-1", "2026-03-01"),
        ("1 Mar 2026", "2026-03-01"),
        ("01-MAR-26", "2026-03-01"),
        ("01Mar2026", "2026-03-01"),
        ("Sunday, March 1st, 2026", "2026-03-01"),
        ("2026/03/01 9:05:07.25", "2026-03-01T09:05:07.250Z"),
        ("Mar 1, 2026, 12:30 AM", "2026-03-01T00:30:00Z"),
        ("Mar 1, 2026 at 12:30\N{NARROW NO-BREAK SPACE}pm", "2026-03-01T12:30:00Z"),
        ("Sun, 01 Mar 2026 10:00:00 GMT", "2026-03-01T10:00:00Z"),
        ("1 Mar 2026 10:00 -0530", "2026-03-01T15:30:00Z"),
    ],
)
def test_a_time_with_one_reading_is_that_time(text, iso):
    assert instant(text) == datetime.fromisoformat(iso).replace(tzinfo=UTC).timestamp() * 1e6
    assert is_date(text) == ("T" not in iso)


@pytest.mark.parametrize(
    "text",
    ["13/03/2026", "Mar 2026", "1 Mar", "30 Feb 2026", "1 Mar 2026 10:00 EST", "2026/3/1 13:00 PM"],
)
def test_anything_less_is_refused(text):
    with pytest.raises(InvalidEvent, match="cannot be read"):
        instant(text)


@pytest.mark.parametrize(
    "form", ["%Y/%m/%d", "%d %b %Y", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y %H:%M", "%m/%d/%y %I:%M %p"]
)
def test_a_table_gives_the_report_of_its_iso_dates(analyze, monkeypatch, form):
    wanted = analyze(table(DAYS), *COUNTS).report
    # So that the one day over 12 comes some batches after the first.
    monkeypatch.setattr("streaming_ci.connectors._files.formats.text._MOST_LINES", 3)
    assert analyze(table(written(form)), *COUNTS).report == wanted


@pytest.mark.parametrize(
    ("form", "days"), [("%d/%m/%Y", DAYS[:-1]), ("%m-%d-%Y", DAYS[:-1]), ("%d/%m/%y", DAYS)]
)
def test_dates_with_two_readings_are_refused_with_the_setting(analyze, form, days):
    content = table(written(form, days))
    assert analyze(content, *COUNTS).refused("line 2", "--time-format", f'"{form}"')
    wanted = analyze(table(days), *COUNTS).report
    assert analyze(content, *COUNTS, "--time-format", form).report == wanted


def test_dates_in_both_orders_are_refused_even_if_bad_rows_may_be_skipped(analyze):
    content = table([*written("%d/%m/%Y"), "03/14/2026"])
    assert analyze(content, *COUNTS, "--skip-invalid").refused("'13/03/2026' and '03/14/2026'")


def test_a_log_that_needs_no_times_is_read_without_such_dates(analyze):
    content = "timestamp,arm,reward\n13/03/2026,a,1\n03/14/2026,b,0\n01/03/2026,b,1\n"
    report = analyze(content, "--split", "even").report
    assert report["step"] == 3 and "uncertain_order" in [it["code"] for it in report["warnings"]]


def test_a_sheet_that_converted_only_some_of_its_dates_is_refused(analyze):
    book = openpyxl.Workbook()
    book.active.append(["date", "arm", "users", "sales"])
    for day in (datetime(2026, 11, 3), datetime(2026, 12, 3), "13/03/2026"):
        for arm in "ab":
            book.active.append([day, arm, 100, 10])
    book.save(stream := io.BytesIO())
    assert analyze(stream.getvalue(), *COUNTS).refused("row 6", "'13/03/2026' cannot be read")


def test_a_window_is_measured_by_the_dates_as_they_were_meant(analyze):
    start = datetime(2026, 3, 11, 23)
    events = [(0, "u1,a,"), (0, "u2,b,"), (2, "u1,,5"), (50, "u2,,7"), (51, "u3,b,")]
    rows = [f"{start + timedelta(hours=at):%d/%m/%Y %H:%M},{rest}" for at, rest in events]
    flags = "--split", "even", "--unit", "user", "--reward-window", "1d"
    report = analyze("\n".join(["timestamp,user,arm,reward", *rows]), *flags).report
    assert [arm["sample_mean"] for arm in report["arms"]] == [5, 0]


def test_a_topic_never_settles_the_order_from_its_records():
    own = {"arms": ["a", "b"], "horizon": 9, "split": "even"}
    config = load_config({"kafka": {"topics": ["in"]}, "experiments": {"checkout": own}})
    times = "1 Mar 2026 10:00", "13/03/2026 10:00"
    values = [json.dumps({"arm": "a", "reward": 1, "timestamp": it}).encode() for it in times]
    reports, (reason,) = reports_of(config, values)
    assert reports["checkout"]["step"] == 1 and '"%d/%m/%Y"' in reason


@pytest.mark.parametrize("clock", ["", " 00:00", " 23:59:59", " 23:59:60"])
@pytest.mark.parametrize("last", ["28/02/2026", "30/02/2026", "1/2/2026", "01/02/0000", None])
def test_a_whole_column_is_read_as_each_of_its_cells_is(clock, last):
    cells = [f"13/03/2026{clock}"] * 9 + [last and last + clock]
    fields = Fields(time_format="%d/%m/%Y", time_zone="Europe/Berlin")
    whole = read_times(Column(cells), fields)
    by_cell = read_times(Column([*cells, 0]), fields)  # of no one type, so not for Arrow
    assert whole.faults.keys() == by_cell.faults.keys()
    for part in ("values", "forms", "midnight"):
        assert getattr(whole, part).tolist() == getattr(by_cell, part)[:-1].tolist()
