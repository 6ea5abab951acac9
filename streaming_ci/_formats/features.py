"""What an experiment keeps of the format that it began in, since a design is fixed in advance."""

from typing import NamedTuple


class Features(NamedTuple):
    """The parts of the method that an experiment has. They need sums from its first event on."""

    comparisons: bool  # with the decision, and the pooled interval
    contextual_check: bool  # of probabilities that jump between neighbouring events
    plain_estimates: bool  # under a fixed split
    segment_plug_ins: bool  # with each segment's own spread
    history_checks: bool  # of the events' order, a fading lead and a covariate's part in a winner


def features_of(began_in: int) -> Features:
    return Features(
        comparisons=began_in >= 2,
        contextual_check=began_in >= 2,
        plain_estimates=began_in >= 4,
        segment_plug_ins=began_in >= 4,
        history_checks=began_in >= 4,
    )
