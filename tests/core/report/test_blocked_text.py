"""A blocked report names no one in the terminal or a notebook, and a fixed split is no race."""

import pytest

from streaming_ci._decision import Caution, caution
from streaming_ci._report import as_text, headline
from tests.blocked_reports import (
    KINDS,
    LENGTH,
    RACE,
    RESULT,
    blocked,
    filled,
    mismatched,
    too_early,
    uneven,
)


def forms(report):
    return str(report), report._repr_html_(), as_text(report, contrasts=True, all_arms=True)


@pytest.mark.parametrize("kind", KINDS)
def test_nothing_of_a_blocked_report_reads_as_a_result(kind):
    experiment = filled(**KINDS[kind])
    assert all(map(RESULT.search, forms(experiment.report())))
    report = blocked(experiment)
    for text in forms(report):
        assert RESULT.findall(text) == []
        assert "lift" not in text
    assert "No reliable result. Many events were rejected, late or unmatched" in str(report)
    assert report.contrasts == experiment.report().contrasts
    assert report.comparisons == experiment.report().comparisons


def test_many_arms_keep_their_order():
    experiment = filled(**KINDS["many arms"])
    assert "test" in str(experiment.report())
    assert "test" not in str(blocked(experiment))


def test_the_banner_of_a_wrong_split_says_what_was_expected():
    report = mismatched()
    assert headline(report).advice.startswith("Expected 50/50, got 55/45")
    assert RESULT.findall(str(report)) == []
    assert (report.decision.leader, report.comparisons[0].verdict) == ("test", "ahead")


def test_the_banner_has_each_cause_once_and_no_hint():
    known = [Caution("paused", None, f"Cause {at} is 1.5 long. Mend it.") for at in (1, 1, 2)]
    advice = headline(blocked(filled(), *known, caution("dates_only"))).advice
    assert advice.startswith("Cause 1 is 1.5 long. Cause 2 is 1.5 long. Do not act")
    known = [Caution("paused", None, f"Cause {at}.") for at in range(9)]
    assert "Cause 2. There are 6 more causes." in headline(blocked(filled(), *known)).advice


def test_min_duration_alone_is_too_early_and_no_alarm():
    tone, finding, advice = headline(report := too_early())
    assert (tone, finding) == ("wait", "Too early for a result")
    assert "min_duration is 7 days" in advice
    assert "lift" in str(report) and RESULT.findall(str(report)) == []
    tone, _, advice = headline(blocked(filled(split="even", min_duration="7d")))
    assert tone == "caution" and "min_duration" not in advice


@pytest.mark.parametrize("horizon", [LENGTH, 2 * LENGTH])
@pytest.mark.parametrize("method", [{}, {"estimator": "aipw"}, {"estimator": "sample_mean"}])
def test_a_fixed_split_is_shown_as_one(horizon, method):
    for text in forms(uneven(horizon=horizon, **method)):
        assert "Fixed split: control 90.0%, test 10.0%" in text
        assert RACE.findall(text) == []


def test_the_final_interval_of_a_fixed_split_has_its_guarantee():
    text = str(report := uneven())
    assert report.estimator == "sample_mean"
    assert "Final interval: Valid if the horizon was fixed in advance." in text
    assert "sample_mean" not in text and "contrast" not in text
