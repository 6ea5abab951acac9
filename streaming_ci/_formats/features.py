"""What an experiment keeps of the format that it began in, since a design is fixed in advance."""

from typing import NamedTuple


class Features(NamedTuple):
    """The parts of the method that an experiment has. They need sums from its first event on."""

    comparisons: bool  # with the decision, and the pooled interval
    contextual_check: bool  # of probabilities that jump between neighbouring events


def features_of(began_in: int) -> Features:
    return Features(comparisons=began_in >= 2, contextual_check=began_in >= 2)
