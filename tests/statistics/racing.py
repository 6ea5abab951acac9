"""A race through `Experiment`, and the even split that it is measured against."""

from collections import deque

import numpy as np

from streaming_ci import Experiment

GROWTHBOOK_TUNING = 5000
TRENDS = {"rise": lambda share: share, "cycle": lambda share: np.sin(4 * np.pi * share)}


def floored(shares, step, floor_decay):
    """A bandit's shares, with the paper's floor under them."""
    floor = step**-floor_decay / len(shares)
    excess = np.maximum(shares - floor, 0)
    return floor + excess / excess.sum() * (1 - floor * len(shares))


def drawn(rng, rewards, chances):
    """Clicks, or for "revenue" a log-normal basket of mean 1 in the place of each."""
    clicks = (rng.random(len(chances)) < chances) * 1.0
    return clicks if rewards == "bernoulli" else clicks * rng.lognormal(-0.5, 1, len(chances))


def race(rng, means, horizon, *, rewards="bernoulli", batch=200, lag=0, trend=None, **settings):
    """The report after each batch. A reward reaches the experiment `lag` events after its pull.

    `means` may map metrics to their means. `trend` is a name and a height, as a share of the first
    arm's mean. With `even=True` the allocation is ignored.
    """
    even, named = settings.pop("even", False), isinstance(means, dict)
    table = {name: np.array(each) for name, each in (means if named else {"": means}).items()}
    size, waiting = len(next(iter(table.values()))), deque()
    bounds = (0, 1) if rewards == "bernoulli" else None
    experiment = Experiment(range(size), horizon, reward_bounds=bounds, **settings)
    vector = list(experiment.allocation().values())
    for start in range(0, horizon + lag, batch):
        arms, steps = rng.choice(size, batch, p=vector), np.arange(start, start + batch)
        rise = 0 if trend is None else trend[1] * TRENDS[trend[0]](steps / horizon)
        earned = {
            name: drawn(rng, rewards, each[arms] + each[0] * rise) for name, each in table.items()
        }
        waiting.append((arms, earned if named else earned[""], np.tile(vector, (batch, 1))))
        if start >= lag:
            experiment.update_many(*waiting.popleft())
            report = experiment.report()
            vector = vector if even else list(report.allocation.values())
            yield report


def until_a_winner(reports):
    """The first report that has one, or else the last."""
    return next(each for each in reports if each.decision.winner or each.status == "final")


def growthbook_radius(variance, events, alpha):
    """GrowthBook's sequential interval for a difference with this variance, from so many events.

    It is the asymptotic sequence of Waudby-Smith, Arbour, Sinha, Kennedy and Ramdas (2021).
    """
    scaled = events * (-2 * np.log(alpha) + np.log(1 - 2 * np.log(alpha))) / GROWTHBOOK_TUNING
    return np.sqrt(variance * 2 * (scaled + 1) * np.log(np.sqrt(scaled + 1) / alpha) / scaled)


def even_split(rng, rates, horizon, batch, tolerance):
    """Each arm's pulls when that interval first names a winner, by the rules of `decision`."""
    size, looks = len(rates), horizon // batch
    pulls = rng.multinomial(batch, [1 / size] * size, looks)
    clicks, pulls = rng.binomial(pulls, rates).cumsum(axis=0), pulls.cumsum(axis=0)
    means = clicks / np.maximum(pulls, 1)
    variances = means * (1 - means) / np.maximum(pulls, 1)
    variance, events = (each[:, :, None] + each[:, None] for each in (variances, pulls))
    radius = growthbook_radius(variance, np.maximum(events, 1), 0.05 / (size - 1))
    least = np.where(variance > 0, means[:, :, None] - means[:, None] - radius, -np.inf)
    leader = means.argmax(axis=1)
    settled = (least > 0).any(axis=1) | (least[np.arange(looks), leader] >= -tolerance)
    over = (settled | (np.arange(size) == leader[:, None])).all(axis=1)
    return pulls[over.argmax() if over.any() else -1]
