"""Saved experiments of earlier formats."""

from typing import Any

from .._base.stored import FORMAT


def upgraded_experiment(saved: dict[str, Any]) -> dict[str, Any]:
    """Give a saved experiment in today's format. Formats 2 and 3 differ only in what they omit."""
    if saved["format"] == 1:
        saved = saved | {
            "state": _state_from_format_1(saved["state"], len(saved["design"]["arms"]))
        }
    if saved["format"] < 4:
        saved = saved | {"state": _state_from_format_3(saved["state"])}
    return saved | {"format": FORMAT}


def _state_from_format_3(state: dict[str, Any]) -> dict[str, Any]:
    """It remembered no failed test of the pulls, nor whether the events had followed a split."""
    zeros = [0.0] * len(state["monitor"]["expected_pulls"])
    balance = {"first_step": 0.0, "worst_step": 0.0, "worst_gap": 0.0}
    return state | {
        "monitor": state["monitor"] | {"off_split": 1.0},
        "checks": {"balance": balance | {"failed": zeros, "worst_pulls": [zeros, zeros]}},
        "unadjusted": [],
    }


def _state_from_format_1(state: dict[str, Any], arms: int) -> dict[str, Any]:
    """It had one reward, arms that never changed, and fewer checks on the propensities."""
    zeros = [0.0] * arms
    later_checks = {"steps_out": zeros, "returns": zeros, "jumps": 0.0, "last": [zeros, zeros]}
    return {
        **state,
        "began_in": 1,
        "began_with": arms,
        "chosen_only": False,
        "segments": [],
        "monitor": later_checks | state["monitor"],
    }
