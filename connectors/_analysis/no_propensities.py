"""A bandit's log that lacks the probabilities of its draws."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from streaming_ci._base.errors import InvalidDesign
from streaming_ci._decision import Caution
from streaming_ci._report import Report

from .._batches import Batch, Column, Note, Spelling, from_numpy
from .._reports import anytime_alone
from .header import Header
from .mode import Mode

# An event must have a probability. Sample means and their anytime intervals do not use it, and
# `restated` removes all that does.
_PLACEHOLDER = 0.5


class NoPropensities(Mode):
    """Gives only each arm's sample mean and its bounded anytime interval."""

    has_draws = False
    only_chosen = True

    def design_settings(
        self, given: Mapping[str, Any], joining: Mapping[str, Any], has_config: bool
    ) -> dict[str, Any]:
        if has_config:
            raise InvalidDesign("--no-propensities does not go with --config")
        if "reward_bounds" not in given:
            raise InvalidDesign(
                "--no-propensities needs the rewards' limits, as --reward-bounds 0,1"
            )
        if any(given.get(each) for each in ("contextual", "policies", "segments", "weights")):
            raise InvalidDesign(
                "without propensities there are no weights, and nothing holds for a contextual "
                "policy; leave out --contextual, --policies, --segments and --weights"
            )
        return {**given, "estimator": "sample_mean", "contextual": False}

    def preparation(self, header: Header, spelling: Spelling) -> Callable[[Batch], Batch]:
        def with_placeholder(batch: Batch) -> Batch:
            column = Column(from_numpy(np.full(len(batch), _PLACEHOLDER)))
            return batch.with_column(spelling.fields.propensity, column)

        return with_placeholder

    def assume_horizon(self, length: int, note: Note) -> list[Caution]:
        """Say nothing, since there is no final interval for the horizon to matter to."""
        return []

    def restated(self, report: Report) -> Report:
        return anytime_alone(report)
