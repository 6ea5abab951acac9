"""Draws the figures of Hadad et al. (2021) with the published method. Needs matplotlib.

python examples/reproduce_paper.py --runs 1000 --horizon 10000 --output figures
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import norm

from streaming_ci import two_point_rate
from streaming_ci.simulation import Bandit, study

SETTINGS = ["no_signal", "low_signal", "high_signal"]
METHODS = {
    "sample_mean": ("Sample mean", "#56637a"),
    "uniform": ("Unweighted AIPW", "#b34bb0"),
    "constant": ("Constant allocation", "#e07b1a"),
    "two_point": ("Two-point allocation", "#2f5fd0"),
    "anytime_bounded": ("Confidence sequence", "#13967a"),
    "w_decorrelation": ("W-decorrelation", "#c9403b"),
    "ipw": ("IPW", "#2a9fd0"),
}
MAIN = list(METHODS)[:5]
MEASURES = {"rmse": "RMSE", "bias": "Bias", "radius": "Radius", "coverage": "Coverage"}
CONTRAST = "Q(3) - Q(1)"
PUBLISHED = {"prior_mean": 0, "interval": "normal"}


def grid(title, rows, columns, **options):
    figure, axes = plt.subplots(
        len(rows),
        len(columns),
        figsize=(3 * len(columns), 2 * len(rows) + 0.9),
        layout="constrained",
        **options,
    )
    figure.suptitle(title)
    for axis, label in zip(axes[0], columns, strict=True):
        axis.set_title(label.replace("_", " "), fontsize=10)
    for axis, label in zip(axes[:, 0], rows, strict=True):
        axis.set_ylabel(label.replace("_", " "))
    return figure, axes


def measures(title, columns, methods, positions, rows_for):
    """A row of panels for each measure. `rows_for` gives a result for each position."""
    figure, axes = grid(title, list(MEASURES.values()), columns, sharex=True)
    for panels, measure in zip(axes, MEASURES, strict=True):
        for axis, column in zip(panels, columns, strict=True):
            if measure in ("bias", "coverage"):
                axis.axhline(0.9 if measure == "coverage" else 0, color="black", lw=0.7, ls="--")
            for place, method in enumerate(methods):
                if method == "anytime_bounded" and measure in ("rmse", "bias"):
                    continue  # its estimate is the sample mean
                rows, (label, colour) = rows_for(column, method), METHODS[method]
                values = [getattr(row, measure) for row in rows]
                errors = [1.96 * getattr(row, f"{measure}_error") for row in rows]
                style = {"color": colour, "label": label, "marker": "o", "ms": 3.5}
                if isinstance(positions[0], str):
                    spread = np.arange(len(rows)) + 0.1 * (place - (len(methods) - 1) / 2)
                    axis.errorbar(spread, values, errors, ls="", **style)
                    axis.set_xticks(
                        range(len(rows)), [each.replace("_", " ") for each in positions]
                    )
                else:
                    axis.errorbar(positions, values, errors, **style)
                    axis.set_xscale("log")
                    axis.set_xticks(positions, [f"{each:,}" for each in positions])
                    axis.minorticks_off()
    figure.legend(
        *axes[-1, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    return figure


def histogram(axis, values, spread=1.0):
    edges = np.linspace(-4, 4, 33) * spread
    weights = np.full(len(values), 1 / len(values) / (edges[1] - edges[0]))
    axis.hist(values, edges, weights=weights, color="#9db4e8")
    curve = np.linspace(edges[0], edges[-1], 200)
    axis.plot(curve, norm.pdf(curve, scale=spread), color="black", lw=1)
    axis.axvline(np.nanmean(values), color="#c9403b", lw=1, ls="--")
    axis.set_yticks([])


def histograms(found, horizon):
    methods = MAIN[:4]
    title = f"Studentised {CONTRAST} at T = {horizon:,}, against the standard normal"
    figure, axes = grid(title, SETTINGS, [METHODS[each][0] for each in methods], sharey=True)
    for panels, setting in zip(axes, SETTINGS, strict=True):
        for axis, method in zip(panels, methods, strict=True):
            histogram(axis, found[setting, horizon].errors(method, CONTRAST, studentised=True))
    return figure


def rate_path(horizon, runs):
    title = "The two-point allocation rate, as (T - t + 1) λ averaged over runs"
    figure, axes = grid(title, ["bad arm", "good arm"], SETTINGS, sharex=True, sharey=True)
    steps = np.arange(1, horizon + 1)
    for panels, setting in zip(axes.T, SETTINGS, strict=True):
        logs = Bandit.named(setting).simulate(horizon, runs=runs)
        # The rate is linear in the propensity, so the mean propensity gives the mean rate.
        propensities = np.concatenate([log.propensities.mean(axis=0) for log in logs])
        for axis, arm in zip(panels, (0, 2), strict=True):
            rates = two_point_rate(steps, horizon, propensities[:, arm])
            axis.plot(steps, (horizon - steps + 1) * rates, color="#2f5fd0")
            axis.set(xscale="log", yscale="log")
    figure.supxlabel("t", fontsize=10)
    return figure


def opening_example(horizon, runs):
    methods = ["sample_mean", "ipw", "constant"]
    found = study(Bandit.named("two_stage"), horizon, runs=runs, methods=methods, **PUBLISHED)
    title = f"The two-stage example: Q(1) at T = {horizon:,}, against a centred normal"
    figure, axes = grid(
        title, ["error times √T", "studentised"], [METHODS[each][0] for each in methods]
    )
    for (top, bottom), method in zip(axes.T, methods, strict=True):
        scaled = found.errors(method, "Q(1)") * np.sqrt(horizon)
        histogram(top, scaled, scaled.std())
        histogram(bottom, found.errors(method, "Q(1)", studentised=True))
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--horizon", type=int, default=10_000, help="the longest experiment")
    parser.add_argument("--output", type=Path, default=Path("figures"))
    options = parser.parse_args()
    runs, longest = options.runs, options.horizon
    horizons = [longest // 10, longest // 4, longest // 2, longest]

    found = {}
    for setting in SETTINGS:
        for horizon in horizons:
            print(f"{setting}, T = {horizon:,}", flush=True)
            bandit, methods = (
                Bandit.named(setting, opening_in_turn=True),
                [*MAIN, "w_decorrelation"],
            )
            found[setting, horizon] = study(
                bandit, horizon, runs=runs, methods=methods, **PUBLISHED
            )

    def over_time(setting, method):
        return [found[setting, horizon].row(method, CONTRAST) for horizon in horizons]

    def by_setting(arm, method):
        return [found[setting, longest].row(method, arm) for setting in SETTINGS]

    arms, at = ["Q(1)", "Q(2)", "Q(3)"], f"at T = {longest:,}, 90% intervals"
    rivals = ["two_point", "w_decorrelation"]
    figures = {
        "evolution": measures(
            f"{CONTRAST} over T, 90% intervals", SETTINGS, MAIN, horizons, over_time
        ),
        "arm_values": measures(f"Arm values {at}", arms, MAIN, SETTINGS, by_setting),
        "histograms": histograms(found, longest),
        "w_decorrelation": measures(f"W-decorrelation {at}", arms, rivals, SETTINGS, by_setting),
        "rate_path": rate_path(longest, min(runs, 200)),
        "opening_example": opening_example(longest // 10, 20 * runs),
    }
    options.output.mkdir(parents=True, exist_ok=True)
    for name, figure in figures.items():
        figure.savefig(options.output / f"{name}.png", dpi=80)
    print(f"Wrote {len(figures)} figures to {options.output}")


if __name__ == "__main__":
    main()
