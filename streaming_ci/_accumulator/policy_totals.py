"""What is summed for a policy, or a difference of two, and what the intervals read from that."""

from typing import NamedTuple

from .formulas import variance
from .moments import effective_count
from .summaries import Pair, Running, Side, Summary


class Totals(NamedTuple):
    """Sums over the steps, for a first policy minus a second. Rewards are measured from an origin.

    A reward carries c = w - w', and a = h c. Those with c > 0 speak for the first policy, and those
    with c < 0 for the second.
    """

    weight: float  # h
    level: float  # h Γ of the first alone
    scores: float  # h Γ
    weight_squares: float  # h²
    weighted_scores: float  # h² Γ
    score_squares: float  # h² Γ²
    first_mass: float  # h w
    first_squares: float  # a²
    first_fourths: float  # a⁴
    first_residuals: float  # a² (Y - m)²
    second_mass: float
    second_squares: float
    second_fourths: float
    second_residuals: float
    borrowed_squares: float  # h² E[c²] (Y - m)², as if every arm's reward had been this one
    # The rest are unweighted, for the anytime interval. p is a guess of Γ from earlier steps.
    steps: float
    plain_scores: float  # Γ
    moments: float  # E[c²]
    first_ratios: float  # w
    second_ratios: float
    surprise_squares: float  # (Γ - p)²
    plain_borrowed: float  # E[c²] (Y - m)²
    low: float  # the bounded scores, in ranges
    low_squares: float  # (low - p)²
    high: float
    high_squares: float

    def summary(self, origin: float) -> Summary | None:
        """Of a single policy."""
        if not self.first_squares:
            return None
        own, trials = (
            self._side(0, origin, 1.0),
            effective_count(self.first_mass, self.first_squares),
        )
        return Summary(
            own.level, own.variance, own.freedom, trials, trials > 1, own.leverage, own.borrowed
        )

    def pair(self, origin: float, k: float, unspent: float, disjoint: bool) -> Pair | None:
        """Two arms are `disjoint`, and each needs a reward. Other policies may agree throughout."""
        squares = self.first_squares, self.second_squares
        if not (all(squares) if disjoint else self.first_mass and self.second_mass):
            return None
        residuals = self.first_residuals + self.second_residuals
        share = self.first_residuals / residuals if residuals else 0.5
        sides = self._side(0, origin, share), self._side(1, origin, 1.0 - share)
        return Pair(*sides, self.running(0.0, k + 2.0, single=False), unspent)

    def running(self, origin: float, scale: float, single: bool) -> Running:
        ratios = [self.first_ratios] if single else [self.first_ratios, self.second_ratios]
        return Running(
            self.steps,
            origin + self.plain_scores / self.steps,
            max(self.surprise_squares, self.plain_borrowed),
            max(self.moments, *(_missing(self.steps, each) for each in ratios)),
            self.low / self.steps,
            self.high / self.steps,
            self.low_squares,
            self.high_squares,
            scale,
            single,
        )

    def _side(self, second: int, origin: float, share: float) -> Side:
        value = self.scores / self.weight
        centred = self.score_squares - value * (
            2.0 * self.weighted_scores - value * self.weight_squares
        )
        spread = variance(centred if centred > 1e-12 * self.score_squares else 0.0, self.weight)
        mass, squares, fourths = (
            (self.second_mass, self.second_squares, self.second_fourths)
            if second
            else (self.first_mass, self.first_squares, self.first_fourths)
        )
        both = self.first_squares + self.second_squares
        return Side(
            origin + self.level / self.weight - value * second,
            spread * share,
            variance(max(squares, _missing(self.weight, mass)), self.weight),
            effective_count(squares, fourths),
            variance(self.borrowed_squares, self.weight) * (squares / both if both else 0.5),
        )


def _missing(expected: float, mass: float) -> float:
    """The least that the squared weights can plausibly be, given how far their sum falls short.

    While a starved arm is not pulled, its estimate rests on the plug-in and shows no variance.
    """
    return (max(expected - mass, 0.0) / 2.0) ** 2
