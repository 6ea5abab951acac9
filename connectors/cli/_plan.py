"""`streaming-ci plan`."""

import json
import math
import textwrap
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from streaming_ci._base.errors import InvalidDesign

from ._simulate import Seed
from ._terminal import note, numbers, progress_bar

if TYPE_CHECKING:
    from streaming_ci.simulation import Plan

_FLOORS = "0.7,0.5,0.3,0.15,0"
# A horizon that is within this factor of the shortest counts as no longer.
_ABOUT_AS_SHORT = 1.15


def plan(
    effect: Annotated[
        float, Option(help="The smallest difference in mean reward that matters, such as 0.03.")
    ],
    rate: Annotated[float | None, Option(help="The baseline's rate, for 0/1 rewards.")] = None,
    sample: Annotated[
        Path | None, Option(help="Or a table or log of past rewards, zeros included.")
    ] = None,
    reward_column: Annotated[str, Option(help="The sample's column.")] = "reward",
    arms: Annotated[int, Option(help="How many arms there are, up to 16.")] = 2,
    power: Annotated[float, Option(help="The wanted chance of naming the better arm.")] = 0.8,
    level: Annotated[float, Option(help="The confidence level.")] = 0.95,
    goal: Annotated[str, Option(help="maximize or minimize.")] = "maximize",
    floor_decays: Annotated[
        str | None,
        Option(help=f"Thompson sampling's floors. 0 is an even split. [default: {_FLOORS}]"),
    ] = None,
    race: Annotated[
        bool | None, Option(help="Plan the race too. [default: unless floors are given]")
    ] = None,
    daily: Annotated[int | None, Option(min=1, help="Events a day, to show days too.")] = None,
    seed: Seed = 0,
    as_json: Annotated[bool, Option("--json", help="Print each row as a line of JSON.")] = False,
) -> None:
    """Find how long an experiment must run under the race and each floor, and what that costs."""
    from streaming_ci import simulation
    from streaming_ci._report import aligned

    baseline: float | list[float]
    if sample is not None and rate is None:
        from .._files import read_sample

        baseline = read_sample(str(sample), reward_column, note)
    elif rate is not None and sample is None:
        baseline = rate
    else:
        raise InvalidDesign("give either --rate or --sample, to say what rewards are like today")
    floors = numbers("--floor-decays", _FLOORS if floor_decays is None else floor_decays)
    race = floor_decays is None if race is None else race
    with progress_bar("simulating", len(floors) + race) as progress:
        plans = simulation.plan(
            baseline,
            effect,
            arms=arms,
            power=power,
            level=level,
            goal=goal,
            floor_decays=floors,
            race=race,
            seed=seed,
            progress=progress,
        )
    best = _recommended(plans)
    if as_json:
        for each in plans:
            days = {} if daily is None else {"days": _days(each.horizon, daily)}
            print(json.dumps(asdict(each) | days | {"recommended": each is best}))
        return
    rows = [_cells(each, daily) for each in plans]
    table = aligned([list(rows[0]), *(list(row.values()) for row in rows)])
    print(
        f"To name the winner in {power:.0%} of runs, when one of {arms} arms is better by "
        f"{effect:g}:\n\n{table}\n\n{textwrap.fill(_advice(best, daily), 96)}\n\n"
        "A lower floor_decay keeps more traffic on the losing arms.\n"
        "The usual stop is the median among the runs that the anytime rule ends early.\n"
        "The reward given up is by the horizon, beside giving everyone the better arm."
    )


def _recommended(plans: "list[Plan]") -> "Plan | None":
    """Of those that are about the quickest, the one that gives up the least."""
    horizons = {each: each.horizon for each in plans if each.horizon is not None}
    longest = _ABOUT_AS_SHORT * min(horizons.values(), default=0)
    quick = [each for each, horizon in horizons.items() if horizon <= longest]
    return min(quick, key=lambda each: each.reward_given_up or 0.0, default=None)


def _advice(best: "Plan | None", daily: int | None) -> str:
    if best is None:
        return "None of these can prove so small an effect. Plan for a larger one, or fewer arms."
    way = f"Thompson sampling with floor_decay={best.floor_decay:g}"
    if best.policy == "race" or not best.floor_decay:
        way = "the race" if best.policy == "race" else "an even split"
    days = "" if daily is None else f" (reached on day {_days(best.horizon, daily):,})"
    return (
        f"Run {way}, with a horizon of {best.horizon:,}{days}: of the rows that are about the "
        "quickest, it gives up the least."
    )


def _days(events: int | None, daily: int) -> int | None:
    return None if events is None else math.ceil(events / daily)


def _cells(plan: "Plan", daily: int | None) -> dict[str, str]:
    def shown(value: float | None, form: str = ",") -> str:
        return "-" if value is None else format(value, form)

    is_even = plan.policy != "race" and not plan.floor_decay
    cost = plan.reward_given_up
    return {
        "policy": "even split" if is_even else plan.policy,
        "floor_decay": f"{plan.floor_decay:g}",
        "horizon": "over 100 million" if plan.horizon is None else f"{plan.horizon:,}",
        **({} if daily is None else {"days": shown(_days(plan.horizon, daily))}),
        "power": shown(plan.power, ".0%"),
        "stops early": shown(plan.stops_early, ".0%"),
        "usual stop": shown(plan.usual_stop),
        "reward given up": shown(cost and float(f"{cost:.3g}"), ",g"),
    }
