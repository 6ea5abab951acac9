"""The plug-in with covariates: m_k + β·(x - x̄), where all but x comes from earlier steps."""

import numpy as np

from .._base.arrays import TINY, Floats
from .._design import Design
from .block import Block
from .formulas import plug_in
from .reward_totals import Past
from .saving import Saveable
from .scans import totals_before

# Sizes are counted by their power of two, from 2^-32 to 2^63.
_SIZES, _SMALLEST = 96, -32
# A value is wild if it is this many powers above all but the largest few, or the largest share.
_WILD_POWERS, _FEW, _SHARE = 5, 8, 0.05
_REACH = 2.0  # how far beyond the values that it was fitted on a slope is trusted
_TESTED_DEVIATIONS = 3.0


def next_refit(step: int) -> int:
    """Fixed steps, eight for each doubling, so that no result depends on how events are batched."""
    period = max(32, 1 << max(step.bit_length() - 4, 0))
    return step + period - step % period


class Adjustment(Saveable):
    """No block may run past a refit. A missing or wild value counts as x̄.

    The terms of an event are each covariate from its origin (or 0), whether each was used, and the
    reward. x̄ can then stand in for the unused ones exactly, however it has moved since.
    """

    SAVED = (
        *("sizes", "origins", "range", "sums", "products"),
        *("limits", "centres", "reach", "deviations", "slopes"),
        *("shifts", "errors", "imbalance"),
    )

    def __init__(self, design: Design, count: int) -> None:
        self._bounds, arms, terms = design.reward_bounds, len(design.arms), 2 * count + 1
        self.sizes = np.zeros((count, _SIZES))
        self.origins = np.zeros(count)  # the first used, so that large values keep their digits
        self.range, self.reach = np.zeros((2, 2, count))
        self.sums, self.products = np.zeros((terms, arms)), np.zeros((terms, terms))
        # These and `reach` hold from one refit to the next.
        self.limits, self.centres, self.deviations, self.slopes = np.zeros((4, count))
        self.shifts = np.zeros(arms)  # Σ β·(x - x̄) over each arm's pulls
        self.errors = np.zeros(())  # Σ (Y - m)²
        # With f a covariate cut to [-1, 1]: Σ (1{W = k} - e_k) f, and its variance.
        self.imbalance = np.zeros((2, count, arms))

    def fold(self, block: Block, past: Past) -> Past:
        """Gives the past with the adjusted plug-ins as its means."""
        assert block.covariates is not None
        values, used = self._screened(block.covariates)
        terms = np.vstack((values, used, past.rewards))
        self.sums += block.per_arm(terms)
        self.products += terms @ terms.T

        centred = used * (values - self.centres[:, None]).clip(*self.reach[:, :, None])
        shift = self.slopes @ centred
        pulls = past.pulls[:, 0].copy()
        means = past.means + shift - plug_in(*totals_before(block, shift, self.shifts, pulls))
        if self._bounds is not None:
            means = means.clip(*(end - past.origins[:, None] for end in self._bounds))
        past = past._replace(means=np.where(past.pulls > 0, means, past.means))
        errors = past.residuals(block)
        self.errors += errors.dot(errors)
        self._test_balance(block, centred)

        last = block.first_step + len(block.arms) - 1
        if last == next_refit(last - 1):
            self._refit(pulls)
        return past

    def has_varied(self, covariate: int) -> bool:
        return bool(self.range[0, covariate] < self.range[1, covariate])

    def _screened(self, covariates: Floats) -> tuple[Floats, Floats]:
        sizes = np.abs(covariates)
        used = sizes <= self.limits[:, None]
        powers = (np.frexp(sizes)[1] - _SMALLEST).clip(0, _SIZES - 1)
        cells = powers + _SIZES * np.arange(len(sizes))[:, None]
        self.sizes += np.bincount(cells[sizes > 0], minlength=self.sizes.size).reshape(-1, _SIZES)

        begins = used.any(axis=1) & ~self.sums[len(sizes) : -1].any(axis=1)
        self.origins[begins] = covariates[begins, used[begins].argmax(axis=1)]
        values = np.where(used, covariates - self.origins[:, None], 0.0)
        np.minimum(self.range[0], values.min(axis=1), out=self.range[0])
        np.maximum(self.range[1], values.max(axis=1), out=self.range[1])
        return values, used.astype(np.float64)

    def _test_balance(self, block: Block, centred: Floats) -> None:
        """A step that logged only the chosen arm's probability cannot be tested."""
        tested = (centred / (_TESTED_DEVIATIONS * self.deviations[:, None] + TINY)).clip(-1.0, 1.0)
        propensities = np.where(block.partial, block.pulled, block.propensities)
        self.imbalance[0] += tested @ (block.pulled - propensities).T
        self.imbalance[1] += (tested * tested) @ (propensities * (1.0 - propensities)).T

    def _refit(self, pulls: Floats) -> None:
        count, events = len(self.slopes), pulls.sum()
        larger = self.sizes[:, ::-1].cumsum(axis=1)[:, ::-1]
        usual = (larger > np.maximum(_FEW, _SHARE * larger[:, :1])).sum(axis=1) - 1
        self.limits[:] = (usual >= 0) * np.exp2(usual + _SMALLEST + _WILD_POWERS)

        totals = self.sums.sum(axis=1)
        used = np.maximum(totals[count:-1], 1.0)
        self.centres[:] = totals[:count] / used
        self.reach[:] = _REACH * (self.range - self.centres)
        centring = np.hstack((np.eye(count), -np.diag(self.centres), np.zeros((count, 1))))
        squares = np.maximum(np.diag(centring @ self.products @ centring.T), 0.0)
        self.deviations[:] = np.sqrt(squares / used)

        within = self.products - (self.sums / np.maximum(pulls, 1.0)) @ self.sums.T
        scales = np.divide(1.0, np.sqrt(squares), np.zeros(count), where=squares > 0.0)
        scaled = scales[:, None] * centring
        # The ridge settles covariates that copy each other, and fades as events come.
        ridge = np.eye(count) * max(count / events, 1e-9)
        gram, gains = scaled @ within @ scaled.T + ridge, scaled @ within[:, -1]
        self.slopes[:] = scales * np.linalg.solve(gram, gains)
        self.shifts[:] = self.slopes @ centring @ self.sums
