"""`streaming-ci study`."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

from typer import Option

from ._simulate import (
    SETTING_HELP,
    Batch,
    Drift,
    FloorDecay,
    Means,
    Race,
    Rewards,
    Seed,
    Trend,
    make_bandit,
)
from ._terminal import progress_bar, words

if TYPE_CHECKING:
    from streaming_ci.simulation import Performance

_PAPER = ["no_signal", "low_signal", "high_signal"]


def study(
    setting: Annotated[
        list[str] | None, Option(help=f"{SETTING_HELP} May be repeated. [default: the first three]")
    ] = None,
    horizon: Annotated[int, Option(help="Events in each run.")] = 1000,
    runs: Annotated[int, Option(help="Simulated experiments in each setting.")] = 1000,
    methods: Annotated[
        str | None, Option(help="Such as two_point,sample_mean. [default: all]")
    ] = None,
    level: Annotated[float, Option(help="The confidence level.")] = 0.9,
    prior_mean: Annotated[float | None, Option(help="0 gives the published method.")] = None,
    interval: Annotated[str, Option(help="auto, normal, student or wilson.")] = "auto",
    ridge: Annotated[float | None, Option(help="The tuning value of w_decorrelation.")] = None,
    looks: Annotated[int, Option(help="Read each run this often, to see watching's cost.")] = 1,
    means: Means = None,
    rewards: Rewards = None,
    race: Race = False,
    batch: Batch = None,
    floor_decay: FloorDecay = None,
    drift: Drift = 0.0,
    trend: Trend = "step",
    opening_in_turn: Annotated[
        bool, Option("--opening-in-turn", help="Make the first 5K pulls in turn, as the paper did.")
    ] = False,
    seed: Seed = 0,
    processes: Annotated[int | None, Option(help="[default: one for each core]")] = None,
    as_json: Annotated[bool, Option("--json", help="Print each row as a line of JSON.")] = False,
) -> None:
    """Measure each method's bias, error, width and coverage by simulation."""
    import msgspec

    from streaming_ci import simulation

    changes = {"batch": batch, "floor_decay": floor_decay, "drift": drift, "trend": trend}
    changes["opening_in_turn"] = opening_in_turn
    names = setting or (["no_signal"] if means else _PAPER)
    bandits = [(name, make_bandit(name, means, rewards, race, **changes)) for name in names]
    for name, bandit in bandits:
        title = "custom" if means else name
        with progress_bar(title, runs) as progress:
            found = simulation.study(
                bandit,
                horizon,
                runs=runs,
                methods=words(methods),
                level=level,
                prior_mean=prior_mean,
                interval=interval,
                ridge=ridge,
                looks=looks,
                seed=seed,
                processes=processes,
                progress=progress,
            )
        rows, decisions = found.rows(), found.decisions()
        decided = {} if decisions is None else asdict(decisions)
        if as_json:
            context = {"setting": title, "horizon": horizon, "runs": runs, "level": level}
            for row in rows:
                more = {"decisions": decided} if row.method.endswith("comparison") else {}
                print(msgspec.json.encode(context | asdict(row) | more).decode(), flush=True)
        else:
            print(
                f"{title}: means {', '.join(f'{mean:g}' for mean in bandit.values)}; "
                f"{bandit.rewards} rewards; T = {horizon:,}; {runs:,} runs; level {level:g}\n"
                f"(± is the Monte Carlo standard error)\n\n{_table(rows, looks > 1)}\n",
                flush=True,
            )
            if shares := [f"{key.replace('_', ' ')} {each:.3f}" for key, each in decided.items()]:
                print(f"Shares of runs: {', '.join(shares)}\n", flush=True)


def _table(rows: "list[Performance]", watched: bool) -> str:
    from streaming_ci._report import aligned

    measures = ("bias", "rmse", "radius", "coverage")
    table = [["target", "method", "bias", "RMSE", "radius", "coverage", "median radius", "present"]]
    for row in rows:
        cells = [f"{getattr(row, m):.3f} ± {getattr(row, m + '_error'):.3f}" for m in measures]
        table.append(
            [row.target, row.method, *cells, f"{row.median_radius:.4f}", f"{row.present:.3f}"]
        )
    if watched:
        missed = ["ever missed", *(f"{row.ever_missed:.3f}" for row in rows)]
        table = [[*line, cell] for line, cell in zip(table, missed, strict=True)]
    return aligned(table, left=2)
