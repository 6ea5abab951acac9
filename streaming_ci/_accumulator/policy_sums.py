"""The sums for contextual values and comparisons, for named policies, and for segments."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np

from .._base.arrays import Floats
from .._design import Design
from .block import Block
from .lagged_weights import LaggedWeights
from .pair_index import PairIndex
from .policy_scores import PolicyScores, bounded_scores, policy_scores, truncation
from .policy_totals import Totals
from .reward_totals import Past
from .saving import Saveable
from .summaries import Pair, Running, Summary

# A policy is an arm's position or a name. These two stand for the one that ran, and for nothing.
Policy = int | str
LOGGED, NOTHING = -2, -1


class _Weighing(NamedTuple):
    """What each step counts for, by target. No plug-in changes it."""

    moments: Floats  # E[c²]
    in_play: Floats
    weights: Floats  # h


class PolicySums(Saveable):
    """A column for each target, which is one policy minus another."""

    SAVED = ("origin", "rewards", "lagged", "sums", "agreement", "segment_events", "segment_sums")

    def __init__(self, design: Design, chosen_only: bool) -> None:
        self._design, self.index = design, PairIndex(design)
        arms, names = range(len(design.arms)), design.policies
        self.rivals = (
            list(arms) if self.index.has_every_pair else [design.position(design.baseline)]
        )
        self._baseline = design.position(design.baseline)
        pairs = [(max(pair), min(pair)) for pair in self.index.columns]  # alike as arms are added
        if design.segments:  # the baseline's pairs come first, since the segments have only those
            others = [each for each in pairs if self._baseline not in each]
            pairs = [(arm, baseline) for baseline, arm in self.index.with_baseline] + others
        targets: list[tuple[Policy, Policy]] = [
            *pairs,
            *((each, NOTHING) for each in (*arms, *names)),
        ]
        targets += [(name, rival) for name in names for rival in (LOGGED, *self.rivals)]
        self.columns = {target: column for column, target in enumerate(targets)}
        rows: dict[Policy, int] = {name: len(arms) + place for place, name in enumerate(names)}
        self._first, self._second = np.array(
            [[rows.get(each) or int(each) for each in target] for target in targets]
        ).T
        self._singles = slice(len(pairs), len(pairs) + len(arms) + len(names))
        self._k = truncation(design, chosen_only)

        self.origin, self.rewards = np.zeros(()), np.zeros(())  # the first reward, and Σ (Y - it)
        self.lagged = LaggedWeights(len(targets), chosen_only)
        self.sums = np.zeros((len(Totals._fields), len(targets)))
        # For each named policy: Σ π_W, Σ π_W Y, and the steps at which the log cannot speak for it.
        self.agreement = np.zeros((3, len(names)))
        self._size_segments(0)

    def fold(self, block: Block, past: Past, in_segment: Floats | None = None) -> None:
        """Take in a block. `in_segment` has the segments' own plug-ins, if they have any."""
        if block.first_step == 1:
            self.origin[...] = block.rewards[0]
        rewards, size = block.rewards - self.origin, len(self._design.arms)
        totals = np.cumsum(np.concatenate(([self.rewards], rewards)))
        overall, self.rewards[...] = totals[:-1] / np.maximum(block.steps - 1.0, 1.0), totals[-1]
        plug_ins = self._plug_ins(block, past, overall)
        found = policy_scores(block, rewards, plug_ins)

        weighing = self._weighing(block, past, found)
        terms = self._terms(block, found, weighing, plug_ins, overall)
        for term, (one, other) in enumerate(terms):
            self.sums[term] += np.vecdot(one, other)
        if block.segments is not None:
            own = plug_ins if in_segment is None else in_segment - self.origin
            self._fold_segments(block, weighing, own, overall)

        agreed, unsupported = found.ratios[size:LOGGED] * block.chosen, ~found.possible[size:LOGGED]
        self.agreement += agreed.sum(axis=1), agreed @ rewards, unsupported.sum(axis=1)

    def summary(self, policy: Policy) -> Summary | None:
        return self._totals(policy, NOTHING).summary(self.origin.item())

    def running(self, policy: Policy) -> Running | None:
        totals = self._totals(policy, NOTHING)
        return (
            totals.running(self.origin.item(), self._k + 1.0, single=True) if totals.steps else None
        )

    def pair(
        self, policy: Policy, other: Policy, step: int, segment: int | None = None
    ) -> Pair | None:
        if (policy, other) not in self.columns:
            found = self.pair(other, policy, step, segment)
            return found and found.reversed()
        if not step:
            return None
        out = self.lagged.lately_out(self.columns[policy, other], step)
        totals = self._totals(policy, other, segment)
        return totals.pair(self.origin.item(), self._k, out, disjoint=isinstance(policy, int))

    def share_in_play(
        self, policy: Policy, other: Policy = NOTHING, segment: int | None = None
    ) -> float:
        """The share of the events, or of the segment's, that its estimate covers."""
        events = (
            self.sums[Totals._fields.index("steps")].max()
            if segment is None
            else self.segment_events[segment]
        )
        return float(self._totals(policy, other, segment).steps / max(events, 1.0))

    def carry_on(self, earlier: Self) -> None:
        self._size_segments(len(earlier.segment_events))
        for name in ("origin", "rewards", "agreement", "segment_events"):
            getattr(self, name)[...] = getattr(earlier, name)
        self.segment_sums[:, :, : earlier.segment_sums.shape[2]] = earlier.segment_sums
        for target in self.columns.keys() & earlier.columns.keys():
            column, source = self.columns[target], earlier.columns[target]
            self.sums[:, column] = earlier.sums[:, source]
            self.lagged.sums[:, column] = earlier.lagged.sums[:, source]

    def load(self, saved: dict[str, Any]) -> None:
        self._size_segments(len(saved["segment_events"]))
        super().load(saved)

    def _totals(self, policy: Policy, other: Policy, segment: int | None = None) -> Totals:
        sums = self.sums if segment is None else self.segment_sums[segment]
        return Totals(*sums[:, self.columns[policy, other]].tolist())

    def _size_segments(self, count: int) -> None:
        if not count and not hasattr(self, "segment_events"):
            self.segment_events = np.zeros(0)
            self.segment_sums = np.zeros((0, len(Totals._fields), len(self._design.arms) - 1))
        elif (added := count - len(self.segment_events)) > 0:
            self.segment_events = np.pad(self.segment_events, (0, added))
            self.segment_sums = np.pad(self.segment_sums, ((0, added), (0, 0), (0, 0)))

    def _plug_ins(self, block: Block, past: Past, overall: Floats) -> Floats:
        """An arm with no reward yet takes the mean of all, so that no policy waits for it."""
        if block.predictions is not None:
            return block.predictions - self.origin
        prior = self._design.prior_mean
        means = past.means + (past.origins - self.origin)[:, None]
        return np.where(past.pulls > 0, means, overall if prior is None else prior - self.origin)

    def _weighing(self, block: Block, past: Past, found: PolicyScores) -> _Weighing:
        ready = found.possible & (block.steps > 1.0)
        if self._design.prior_mean is None:
            ready[: len(self._design.arms)] &= past.pulls > 0
        moments = self._second_moments(found)
        if block.partial.any():
            carried = found.ratios[self._first] - found.ratios[self._second]
            np.maximum(moments, carried * carried * block.partial, out=moments)
        in_play = (ready[self._first] & ready[self._second]).astype(np.float64)
        return _Weighing(moments, in_play, self.lagged.weights(moments, in_play))

    def _fold_segments(
        self, block: Block, weighing: _Weighing, plug_ins: Floats, overall: Floats
    ) -> None:
        """Sum the baseline's pairs in each segment, once both arms have a plug-in there."""
        assert block.segments is not None
        self._size_segments(int(block.segments.max()) + 1)
        members = (block.segments == np.arange(len(self.segment_events))[:, None]) * 1.0
        self.segment_events += members.sum(axis=1)

        pairs = slice(len(self._design.arms) - 1)
        known = ~np.isnan(plug_ins)
        ready = known[self._first[pairs]] & known[self._second[pairs]]
        moments, in_play, weights = (each[pairs] for each in weighing)
        weighing = _Weighing(moments, in_play * ready, weights * ready)
        # An arm's first reward in a segment surprises nobody.
        rewards = block.rewards - self.origin
        plug_ins = np.where(known, plug_ins, rewards)
        found = policy_scores(block, rewards, plug_ins)
        for term, (one, other) in enumerate(self._terms(block, found, weighing, plug_ins, overall)):
            self.segment_sums[:, term] += members @ (one * other).T

    def _terms(
        self,
        block: Block,
        found: PolicyScores,
        weighing: _Weighing,
        plug_ins: Floats,
        overall: Floats,
    ) -> Iterator[tuple[Floats, Floats]]:
        """For each field of `Totals`, give two arrays whose product is what each step adds.

        They are of the first targets, as many as the `weighing` has.
        """
        moments, in_play, weights = weighing
        first, second = self._first[: len(weights)], self._second[: len(weights)]
        rewards = block.rewards - self.origin
        own, other = found.ratios[first], found.ratios[second]
        level, carried = found.scores[first], own - other
        scores = level - found.scores[second]

        weighted = weights * scores
        yield from ((weights, each) for each in (in_play, level, scores, weights, weighted))
        yield weighted, weighted
        residuals = np.broadcast_to((rewards - plug_ins.take(block.cells)) ** 2, weights.shape)
        carried *= weights
        for ratios, side in ((own, np.maximum), (other, np.minimum)):
            squares = side(carried, 0.0) ** 2
            yield weights, ratios
            yield from ((squares, each) for each in (in_play, squares, residuals))

        borrowed = moments * residuals
        yield weights * weights, borrowed

        def squared_surprises(values: Floats, guess: Floats) -> tuple[Floats, Floats]:
            """The guess of a single value is the mean so far, and of a difference 0."""
            values[self._singles] -= guess
            return values, values * in_play

        yield from ((in_play, each) for each in (in_play, scores, moments, own, other))
        yield squared_surprises(scores, overall)
        yield in_play, borrowed
        if self._design.reward_bounds is not None:
            least, most = self._design.reward_bounds
            rewards, plug_ins, overall = (
                (each + (self.origin - least)) / (most - least)
                for each in (rewards, plug_ins, overall)
            )
            low, high = bounded_scores(block, rewards, plug_ins, self._k)
            for end in (low[first] - high[second], high[first] - low[second]):
                yield in_play, end
                yield squared_surprises(end, overall)

    def _second_moments(self, found: PolicyScores) -> Floats:
        """Σ (π - π')² / e of each target."""
        moments = found.second_moments[self._first] + found.second_moments[self._second]
        for name, shared in zip(self._design.policies, found.shared, strict=True):
            start = self.columns[name, LOGGED]
            moments[start] -= 2.0
            moments[start + 1 : start + 1 + len(self.rivals)] -= 2.0 * shared[self.rivals]
        positive: Floats = np.maximum(moments, 0.0)
        return positive
