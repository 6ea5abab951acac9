"""Intervals for thousands of whole logs at once. A comparison is of the last arm with the first.

It follows the formulas of docs/reference/method.md, and imports nothing of the product. Arrays have
the axes (run, step), after an axis for the arms where there is one. Every log is read at `LOOKS`
evenly spaced steps, and by the first each arm must have shown enough rewards to have an interval.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, signal, special, stats

LOOKS = 5
ALPHA = 0.05
PAIR = [-1, 0]


class Ends(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray

    def hold(self, truth):
        return (self.lower <= truth) & (truth <= self.upper)


class Intervals(NamedTuple):
    final: Ends  # for each run
    anytime: Ends  # for each run and look


class Logs:
    """Runs of one length, with what every interval needs of them."""

    def __init__(self, arms, vectors, floor_decay):
        self.horizon, self.size = vectors.shape[1:]
        self.floor_decay = floor_decay
        self.propensities = np.moveaxis(vectors, -1, 0)
        self.pulled = arms == np.arange(self.size)[:, None, None]
        self.pulls = before(self.pulled)
        self.inverses = self.pulled[PAIR] / self.propensities[PAIR]
        self.is_ready = (self.pulls[PAIR] > 0).all(axis=0)

    def earlier_means(self, values):
        return before(self.pulled * values) / np.maximum(self.pulls, 1)

    def residuals(self, rewards, plug_ins):
        """About the pulled arm's plug-in. An arm's first reward has none, and gets 0."""
        return ((rewards - plug_ins) * (self.pulled & (self.pulls > 0))).sum(axis=0)

    def scores(self, rewards, plug_ins, arms=PAIR):
        inverses = self.pulled[arms] / self.propensities[arms]
        return plug_ins[arms] + inverses * (rewards - plug_ins[arms])

    def overlap_and_weights(self):
        """g, and h as shares of their sum."""
        overlap = self.is_ready / (1 / self.propensities[PAIR]).sum(axis=0)
        step, horizon, decay = np.arange(1, self.horizon + 1), self.horizon, self.floor_decay
        tail = (1 - decay) / (1 - decay + horizon * (step / horizon) ** decay - step)
        rates = self.is_ready * (4 * overlap / (horizon - step + 1) + (1 - 4 * overlap) * tail)
        remaining = np.ones_like(rates)
        remaining[:, 1:] = np.cumprod(1 - rates[:, :-1], axis=1)
        weights = np.sqrt(overlap * rates * remaining)
        return overlap, weights / weights.sum(axis=1, keepdims=True)

    def pooled_variance(self, rewards, residuals=None):
        """s² at each look: about the arms' own means, unless other residuals are given."""
        pulls = by_look(self.pulled)
        if residuals is None:
            squares = by_look(rewards**2) - (by_look(self.pulled * rewards) ** 2 / pulls).sum(0)
        else:
            squares = by_look(residuals**2)
        return squares / (pulls.sum(axis=0) - self.size)


def before(terms):
    """The sum over earlier steps."""
    return np.cumsum(terms, axis=-1) - terms


def by_look(terms):
    """The sum up to each look."""
    return terms.reshape(*terms.shape[:-1], LOOKS, -1).sum(axis=-1).cumsum(axis=-1)


def around(centre, radius):
    return Ends(centre - radius, centre + radius)


def widest(*intervals):
    lowers, uppers = zip(*intervals, strict=True)
    return Ends(np.min(lowers, axis=0), np.max(uppers, axis=0))


def mixing_variance(tuned_at, alpha):
    return tuned_at / (2 * np.log(1 / alpha) + np.log(1 + 2 * np.log(1 / alpha)))


def normal_mixture(variance, tuned_at):
    """The two-sided boundary of Howard, Ramdas, McAuliffe and Sekhon (2021)."""
    rho = mixing_variance(tuned_at, ALPHA)
    return np.sqrt((variance + rho) * np.log((variance + rho) / (ALPHA**2 * rho)))


def gamma_exponential(variance, tuned_at, scale=1.0):
    """Their one-sided boundary at half of ALPHA: the sum at which the mixture reaches 2 / ALPHA."""
    rho = mixing_variance(tuned_at / scale**2, ALPHA)
    shape = variance / scale**2 + rho

    def log_integral(shape, rate):
        log_gamma = special.gammaln(shape) + np.log(special.gammainc(shape, rate))
        return log_gamma + rate - shape * np.log(rate)

    def excess(total):
        return log_integral(shape, shape + total) - log_integral(rho, rho) - np.log(2 / ALPHA)

    return scale * optimize.newton(excess, 10 + 4 * np.sqrt(shape), tol=1e-10)


def student(levels, variances, reward_weights):
    freedoms = (reward_weights**2).sum(axis=-1) ** 2 / (reward_weights**4).sum(axis=-1)
    variance = variances.sum(axis=0)
    freedom = variance**2 / (variances**2 / freedoms).sum(axis=0)
    return around(levels[0] - levels[1], stats.t.isf(ALPHA / 2, freedom) * np.sqrt(variance))


def normal(levels, variance):
    return around(levels[0] - levels[1], stats.norm.isf(ALPHA / 2) * np.sqrt(variance))


def wilson(levels, leverages, rewards, variance):
    """Each level cut to the range seen, and how far its pooled interval reaches down and up."""
    low, mean, high = rewards.min(axis=1), rewards.mean(axis=1), rewards.max(axis=1)
    trials = (mean - low) * (high - mean) / (variance * leverages)
    shares, z = np.clip((levels - low) / (high - low), 0, 1), stats.norm.isf(ALPHA / 2)
    centres = (trials * shares + z**2 / 2) / (trials + z**2)
    radii = z * np.sqrt(trials * shares * (1 - shares) + z**2 / 4) / (trials + z**2)
    width = high - low
    down, up = width * (shares - centres + radii), width * (centres + radii - shares)
    return low + width * shares, down, up


def pooled(levels, leverages, rewards, variance):
    """Wilson's intervals of two levels, joined by Newcombe's rule."""
    levels, down, up = wilson(levels, leverages, rewards, variance)
    gap = levels[0] - levels[1]
    return Ends(gap - np.hypot(down[0], up[1]), gap + np.hypot(up[0], down[1]))


def comparison(logs, rewards, bounds=None, covariate=None):
    """Of a mean, where the probabilities do not depend on the unit."""
    if covariate is None:
        plug_ins = logs.earlier_means(rewards)
    else:
        plug_ins = adjusted_plug_ins(logs, rewards, covariate)
        plug_ins = plug_ins if bounds is None else plug_ins.clip(*bounds)
    residuals, scores = logs.residuals(rewards, plug_ins), logs.scores(rewards, plug_ins)
    variance = logs.pooled_variance(rewards, None if covariate is None else residuals)
    overlap, weights = logs.overlap_and_weights()

    levels, reward_weights = (weights * scores).sum(axis=-1), weights * logs.inverses
    final = widest(
        student(levels, ((reward_weights * residuals) ** 2).sum(axis=-1), reward_weights),
        pooled(levels, (reward_weights**2).sum(axis=-1), rewards, variance[:, -1]),
    )

    total, for_each_arm = by_look(overlap), logs.horizon / logs.size
    centre = by_look(overlap * (scores[0] - scores[1])) / total
    squares = by_look((overlap * logs.inverses.sum(axis=0) * residuals) ** 2)
    if bounds is None:
        deviation = np.sqrt(np.maximum(squares / total, variance))
        boundary = deviation * normal_mixture(total, for_each_arm / 10)
        return Intervals(final, around(centre, boundary / total))
    width = bounds[1] - bounds[0]
    boundary = width * gamma_exponential(squares / width**2, for_each_arm / 320)
    return Intervals(final, Ends(*np.clip(around(centre, boundary / total), -width, width)))


def adjusted_plug_ins(logs, rewards, covariate):
    """m + β (x - x̄), for a covariate with no wild values.

    The first 32 values only show what is wild, so they count as the mean.
    """
    used = np.arange(logs.horizon) >= 32
    refits = [*range(64, 512, 32), *range(512, 1024, 64)]
    assert logs.horizon <= 1024
    slopes, centres = np.zeros((2, *rewards.shape))
    for step in (each for each in refits if each < logs.horizon):
        centre = covariate[:, 32:step].mean(axis=1, keepdims=True)
        x, y = used[:step] * (covariate[:, :step] - centre), rewards[:, :step]
        pulled = logs.pulled[:, :, :step]
        x_totals, y_totals = np.einsum("krt,vrt->vkr", pulled, np.array((x, y)))
        x_means, squares = x_totals / logs.pulls[:, :, step], (x * x).sum(axis=1)
        covariance = (x * y).sum(axis=1) - (x_means * y_totals).sum(axis=0)
        variance = squares - (x_means * x_totals).sum(axis=0)
        slopes[:, step:] = (covariance / (variance + squares / step))[:, None]
        centres[:, step:] = centre
    own_offsets = logs.earlier_means(used * covariate) - centres * logs.earlier_means(used)
    return logs.earlier_means(rewards) + slopes * (covariate - centres - own_offsets)


def ratio_comparison(logs, numerators, denominators):
    parts = np.array((numerators, denominators))
    plug_ins = [logs.earlier_means(part) for part in parts]
    y, d = map(logs.residuals, parts, plug_ins)
    above, below = map(logs.scores, parts, plug_ins)
    overlap, weights = logs.overlap_and_weights()

    def squares_about(ratios, factors):
        """Σ factor² (y - R d)² up to each look."""
        yy, yd, dd = (by_look(factors**2 * product) for product in (y * y, y * d, d * d))
        return yy - 2 * ratios * yd + ratios**2 * dd

    plain_ratios = by_look(logs.pulled * numerators) / by_look(logs.pulled * denominators)
    with_numerator, with_denominator = by_look(parts != 0)
    squares = squares_about(plain_ratios, logs.pulled * 1.0).sum(axis=0)
    squares *= with_denominator / (with_denominator - logs.size)
    spread = squares / by_look(denominators)
    one_more = np.sqrt(squares / with_numerator) * (1 - with_numerator / with_denominator)

    sizes, reward_weights = (weights * below).sum(axis=-1), weights * logs.inverses
    ratios = (weights * above).sum(axis=-1) / sizes
    variances = squares_about(ratios[..., None], reward_weights)[..., -1] / sizes**2
    leverages = (reward_weights**2).sum(axis=-1) / sizes
    deviations = np.sqrt(spread[:, -1] * leverages) + one_more[:, -1] * leverages
    final = widest(
        student(ratios, variances, reward_weights), normal(ratios, (deviations**2).sum(axis=0))
    )

    total = by_look(overlap)
    sizes = by_look(overlap * below) / total
    ratios, smaller = by_look(overlap * above) / total / sizes, sizes.min(axis=0)
    squares = (squares_about(ratios, overlap * logs.inverses) / sizes**2).sum(axis=0)
    deviation = np.sqrt(np.maximum(squares, total * spread / smaller)) + one_more / smaller
    boundary = deviation / np.sqrt(total) * normal_mixture(total, logs.horizon / logs.size / 10)
    return Intervals(final, around(ratios[0] - ratios[1], boundary / total))


def lagged_weights(moments, ready, span):
    """h = 1 / √v as shares of their sum, where v is a fading mean of earlier second moments."""
    kept = 1 - 2 / (1 + span)
    faded_steps, faded_moments = signal.lfilter([0, 1], [1, -kept], (ready, ready * moments))
    weights = ready * np.sqrt(faded_steps / np.maximum(faded_moments, 1e-300))
    return weights / weights.sum(axis=1, keepdims=True)


def contextual_comparison(logs, rewards, is_bounded, chosen_only=False):
    """Of rewards between 0 and 1, where the probabilities may depend on the unit."""
    overall = before(rewards) / np.maximum(np.arange(logs.horizon), 1)
    plug_ins = np.where(logs.pulls > 0, logs.earlier_means(rewards), overall)
    scores, ready = logs.scores(rewards, plug_ins), logs.is_ready * 1.0
    gaps, residuals = scores[0] - scores[1], (logs.pulled * (rewards - plug_ins)).sum(axis=0)
    moments = (1 / logs.propensities[PAIR]).sum(axis=0)
    if chosen_only:
        chosen = (logs.pulled * logs.propensities).sum(axis=0)
        least = (1 / np.where(logs.pulled[PAIR], chosen, 1 - chosen)).sum(axis=0)
        moments = np.maximum(least, logs.inverses.sum(axis=0) ** 2)

    weights = lagged_weights(moments, ready, span=500 if chosen_only else 100)
    levels, reward_weights = (weights * scores).sum(axis=-1), weights * logs.inverses
    own_squares = ((reward_weights * residuals) ** 2).sum(axis=-1)
    spread = ((weights * (gaps - (levels[0] - levels[1])[:, None])) ** 2).sum(axis=1)
    shortfall = np.maximum(1 - reward_weights.sum(axis=-1), 0)
    leverages = np.maximum((reward_weights**2).sum(axis=-1), (shortfall / 2) ** 2)
    variance = logs.pooled_variance(rewards)
    final = widest(
        student(levels, spread * own_squares / own_squares.sum(axis=0), reward_weights),
        pooled(levels, leverages, rewards, variance[:, -1]),
        normal(levels, (weights**2 * moments * residuals**2).sum(axis=1)),
    )

    steps, tuned_at = by_look(ready), logs.horizon * logs.size
    if not is_bounded:
        shortfall = np.maximum(steps - by_look(ready * logs.inverses), 0).max(axis=0)
        total = np.maximum(by_look(ready * moments), (shortfall / 2) ** 2)
        squares = np.maximum(by_look(ready * gaps**2), by_look(ready * moments * residuals**2))
        boundary = np.sqrt(np.maximum(squares / total, variance)) * normal_mixture(total, tuned_at)
        return Intervals(final, around(by_look(ready * gaps) / steps, boundary / steps))
    k = 0 if chosen_only else np.sqrt(logs.horizon) / 4
    low = logs.scores(rewards, np.minimum(plug_ins, k * logs.propensities))
    high = logs.scores(rewards, np.maximum(plug_ins, 1 - k * logs.propensities))
    ends = ready * np.array((low[0] - high[1], high[0] - low[1]))
    down, up = gamma_exponential(by_look(ends**2), tuned_at / 4, scale=k + 2)
    lower, upper = (by_look(ends[0]) - down) / steps, (by_look(ends[1]) + up) / steps
    return Intervals(final, Ends(lower.clip(-1, 1), upper.clip(-1, 1)))


def policy_value(logs, rewards, policy, ready, is_bounded):
    """Of rewards between 0 and 1. `policy` is its probability of each arm at each step."""

    def scores_about(plug_ins):
        return (policy * logs.scores(rewards, plug_ins, arms=slice(None))).sum(axis=0)

    overall = before(rewards) / np.maximum(np.arange(logs.horizon), 1)
    plug_ins = np.where(logs.pulls > 0, logs.earlier_means(rewards), overall)
    scores, residuals = scores_about(plug_ins), (logs.pulled * (rewards - plug_ins)).sum(axis=0)
    moments = (policy**2 / logs.propensities).sum(axis=0)
    ratios = (policy * logs.pulled / logs.propensities).sum(axis=0)
    weights, variance = lagged_weights(moments, ready, span=100), logs.pooled_variance(rewards)

    level, reward_weights = (weights * scores).sum(axis=1), weights * ratios
    squares, shortfall = (reward_weights**2).sum(axis=1), 1 - reward_weights.sum(axis=1)
    freedom = squares**2 / (reward_weights**4).sum(axis=1)
    stderr = np.linalg.norm(weights * (scores - level[:, None]), axis=1)
    borrowed = np.sqrt((weights**2 * moments * residuals**2).sum(axis=1))
    leverage = np.maximum(squares, (np.maximum(shortfall, 0) / 2) ** 2)
    cut_level, down, up = wilson(level, leverage, rewards, variance[:, -1])
    final = widest(
        around(level, stats.t.isf(ALPHA / 2, freedom) * stderr),
        Ends(cut_level - down, cut_level + up),
        around(level, stats.norm.isf(ALPHA / 2) * borrowed),
    )

    steps, tuned_at = by_look(ready), logs.horizon * logs.size
    if not is_bounded:
        shortfall = np.maximum(steps - by_look(ready * ratios), 0)
        total = np.maximum(by_look(ready * moments), (shortfall / 2) ** 2)
        squares = by_look(ready * np.array(((scores - overall) ** 2, moments * residuals**2)))
        deviation = np.sqrt(np.maximum(squares.max(axis=0) / total, variance))
        radius = deviation * normal_mixture(total, tuned_at) / steps
        return Intervals(final, around(by_look(ready * scores) / steps, radius))
    k = np.sqrt(logs.horizon) / 4
    low = scores_about(np.minimum(plug_ins, k * logs.propensities))
    high = scores_about(np.maximum(plug_ins, 1 - k * logs.propensities))
    squares = by_look(ready * (np.array((low, high)) - overall) ** 2)
    down, up = gamma_exponential(squares, tuned_at / 4, scale=k + 1)
    lower, upper = (by_look(ready * low) - down) / steps, (by_look(ready * high) + up) / steps
    return Intervals(final, Ends(lower.clip(0, 1), upper.clip(0, 1)))


def asymptotic_value(logs, rewards):
    """The anytime interval of the last arm's own rewards, without bounds."""
    pulled, power = logs.pulled[-1], 1 - logs.floor_decay
    pulls, totals, squares = (by_look(pulled * rewards**exponent) for exponent in range(3))
    deviation = np.sqrt((squares - totals**2 / pulls) / (pulls - 1))
    pulls_at_the_floor = (1 + (logs.horizon**power - 1) / power) / logs.size
    return around(totals / pulls, deviation * normal_mixture(pulls, pulls_at_the_floor) / pulls)
