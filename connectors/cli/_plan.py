"""`streaming-ci plan`."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from streaming_ci import InvalidDesign
from streaming_ci._report import aligned

from .._files import read_sample
from ._simulate import Seed
from ._terminal import note, numbers, progress_bar

if TYPE_CHECKING:
    from streaming_ci.simulation import Plan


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
        str, Option(help="The floors to try. 0 is an even split.")
    ] = "0.7,0.5,0.3,0.15,0",
    seed: Seed = 0,
    as_json: Annotated[bool, Option("--json", help="Print each floor as a line of JSON.")] = False,
) -> None:
    """Find how long an experiment must run under each floor, and what that costs."""
    from streaming_ci import simulation

    baseline: float | list[float]
    if sample is not None and rate is None:
        baseline = read_sample(str(sample), reward_column, note)
    elif rate is not None and sample is None:
        baseline = rate
    else:
        raise InvalidDesign("give either --rate or --sample, to say what rewards are like today")
    floors = numbers("--floor-decays", floor_decays)
    with progress_bar("simulating", len(floors)) as progress:
        plans = simulation.plan(
            baseline,
            effect,
            arms=arms,
            power=power,
            level=level,
            goal=goal,
            floor_decays=floors,
            seed=seed,
            progress=progress,
        )
    if as_json:
        print(*(json.dumps(asdict(each)) for each in plans), sep="\n")
        return
    header = ["floor_decay", "horizon", "power", "stops early", "usual stop", "reward given up"]
    print(
        f"To name the winner in {power:.0%} of runs, when one of {arms} arms is better by "
        f"{effect:g}:\n\n{aligned([header, *map(_cells, plans)])}\n\n"
        "A lower floor_decay keeps more traffic on the losing arms, and 0 is an even split.\n"
        "The usual stop is the median among the runs that the anytime rule ends early.\n"
        "The reward given up is by the horizon, beside giving everyone the better arm."
    )


def _cells(plan: "Plan") -> list[str]:
    if plan.horizon is None or plan.reward_given_up is None:
        return [f"{plan.floor_decay:g}", "over 100 million", *"----"]
    return [
        f"{plan.floor_decay:g}",
        f"{plan.horizon:,}",
        f"{plan.power:.0%}",
        f"{plan.stops_early:.0%}",
        "-" if plan.usual_stop is None else f"{plan.usual_stop:,}",
        f"{float(f'{plan.reward_given_up:.3g}'):,g}",
    ]
