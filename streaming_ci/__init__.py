"""Valid confidence intervals for bandit experiments, updated event by event."""

from typing import TYPE_CHECKING

from . import _formats

if TYPE_CHECKING:
    from ._public import *  # noqa: F403

__version__ = "1.2.0"

_formats.keep_old_modules()

__all__ = [
    "AverageDerivative",
    "Comparison",
    "Contrast",
    "Decision",
    "DirectContrast",
    "Estimate",
    "Experiment",
    "Interval",
    "InvalidDesign",
    "InvalidEvent",
    "MixtureValue",
    "Report",
    "RewardJoin",
    "ScoreAccumulator",
    "TooManyPending",
    "UnitJoin",
    "__version__",
    "two_point_rate",
]

if not TYPE_CHECKING:  # so that a type checker still knows a name that is wrong

    def __getattr__(name: str) -> object:
        """NumPy and SciPy load at the first use of a name, and so not for `--help`."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from . import _public

        globals()[name] = getattr(_public, name)
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
