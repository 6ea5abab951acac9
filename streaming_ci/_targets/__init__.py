"""Targets other than an arm's value, in the paper's general form."""

from .average_derivative import AverageDerivative, _RunningLine  # where pickles of 1.0 look
from .combinations import DirectContrast, MixtureValue
from .scores import ScoreAccumulator, column
