"""Which pairs of arms are compared."""

import itertools

from .._design import Design

# The sums grow with the square of the arms, so past this only the baseline's pairs are kept.
MOST_ARMS_IN_PAIRS = 16


class PairIndex:
    def __init__(self, design: Design) -> None:
        arms, baseline = range(len(design.arms)), design.position(design.baseline)
        self.has_every_pair = len(arms) <= MOST_ARMS_IN_PAIRS
        self.with_baseline = [(baseline, arm) for arm in arms if arm != baseline]
        pairs = itertools.combinations(arms, 2) if self.has_every_pair else self.with_baseline
        self.columns = {pair: column for column, pair in enumerate(pairs)}

    def has(self, arm: int, baseline: int) -> bool:
        return (arm, baseline) in self.columns or (baseline, arm) in self.columns

    def place(self, arm: int, baseline: int) -> tuple[int, int]:
        """Whether `arm` is the second of its pair, and the pair's column."""
        row = int((baseline, arm) in self.columns)
        return row, self.columns[(baseline, arm) if row else (arm, baseline)]
