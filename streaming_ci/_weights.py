"""Where pickles of release 1.0 look for the rate of an experiment that was given it."""

from ._accumulator import two_point_rate  # noqa: F401
