"""Targets other than an arm's value, in the paper's general form."""

from .average_derivative import AverageDerivative
from .combinations import DirectContrast, MixtureValue
from .scores import ScoreAccumulator, column
