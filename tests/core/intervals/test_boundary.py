"""One boundary serves a single pair, a report's pairs and a plan's runs."""

import numpy as np
import pytest

from streaming_ci._accumulator import Overlap
from streaming_ci._decision import Standings, next_allocation
from streaming_ci._design import Design
from streaming_ci._intervals import boundary_for
from tests.support import rng_for, seeds


def random_sums(shape):
    rng = rng_for(0)
    total = 10 ** rng.uniform(0, 4, shape)
    return Overlap(total, rng.normal(0, 0.1, shape), total * rng.uniform(0.01, 0.25, shape))


@pytest.mark.parametrize("bounds", [None, (0, 1)])
def test_an_interval_in_an_array_is_exactly_what_it_is_alone(bounds):
    boundary = boundary_for(Design((0, 1), 50_000, reward_bounds=bounds))
    sums = random_sums((4, 3, 5))
    ends = boundary.comparisons(sums, 0.1, 0.05)
    for at in np.ndindex(4, 3, 5):
        (alone,) = boundary.intervals([Overlap(*(each[at] for each in sums))], 0.1, 0.05)
        assert (alone.lower, alone.upper) == (ends.lower[at], ends.upper[at])


def test_the_table_of_a_plan_is_within_half_a_percent_of_the_boundary():
    design, sums = Design((0, 1), 50_000, reward_bounds=(0, 1)), random_sums(500)
    exact, tabulated = (
        boundary_for(design, tabulated=each).comparisons(sums, 0.1, 0.05) for each in (False, True)
    )
    assert tabulated.upper - sums.centre == pytest.approx(exact.upper - sums.centre, rel=0.005)


@seeds(4)
def test_many_races_at_once_are_each_the_race_alone(seed):
    rng, runs, arms = rng_for(seed), 60, 4
    values = rng.normal(size=(runs, arms))
    estimates = values[:, :, None] - values[:, None, :]
    radii = rng.uniform(0.1, 1.5, (runs, arms, arms))
    least = estimates - (radii + radii.swapaxes(1, 2))
    unknown = (rng.random((runs, arms, 1)) < 0.2) | np.eye(arms, dtype=bool)
    unknown |= unknown.swapaxes(1, 2)
    estimates[unknown], least[unknown] = np.nan, -np.inf
    parts = estimates, least, rng.random((runs, arms)) < 0.8, rng.random((runs, arms)) < 0.2
    design, kinds = Design(range(arms), 10_000, tolerance=0.1), (seed % 2 == 0, seed < 2)

    together = next_allocation(Standings(design, 500, *parts, *kinds))
    alone = [
        next_allocation(Standings(design, 500, *run, *kinds)) for run in zip(*parts, strict=True)
    ]
    assert together == pytest.approx(np.array(alone), rel=1e-12)
    assert len(np.unique(together.round(6), axis=0)) > runs / 2
