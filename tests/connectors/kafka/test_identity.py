"""Who is who, on a broker."""

import pytest

from tests.connectors.test_identity import TRUTH, buyers, config_for, lines_of, preset_of
from tests.connectors.test_lost_ids import posthog


@pytest.mark.long
@pytest.mark.parametrize("name", ["segment_alias", "placeholder_id"])
def test_an_ordinary_stream_gives_its_truth(kit, name):
    document, topic = config_for(preset_of(name)), kit.topic()
    sources = {"sources": {topic: document["sources"]["events"]}}
    kit.produce(lines_of(name))
    report = kit.drain(kit.config(document["experiments"], sources))["checkout"]
    assert (buyers(report), report["units"]["merged"]) == (TRUTH, 0)
    # Only one stranger's page view is from after the windows' ends.
    assert report["decision"]["blocked_by"] == ["open_windows"]


@pytest.mark.long
def test_an_early_login_holds_and_a_placeholder_picks_no_winner(kit):
    document, topic = config_for("posthog"), kit.topic()
    sources = {"sources": {topic: document["sources"]["events"]}}
    kit.produce(posthog(early=5, placeholder="undefined"))
    report = kit.drain(kit.config(document["experiments"], sources))["checkout"]
    assert (report["units"]["links"], report["units"]["actions"]) == (750, 75 + 225)
    assert "lost_actions" in report["decision"]["blocked_by"]
