"""The modules of release 1.0 that its pickles name, and that are gone."""

import sys
from types import ModuleType

from ._accumulator import Moments, Stick, two_point_rate
from ._base.errors import InvalidDesign, InvalidEvent, TooManyPending
from ._targets import ScoreAccumulator

for _name, _held in {
    "_errors": (InvalidDesign, InvalidEvent, TooManyPending),
    "_moments": (Moments,),
    "_scores": (ScoreAccumulator,),
    "_weights": (Stick, two_point_rate),
}.items():
    _module = sys.modules[f"{__package__}.{_name}"] = ModuleType(f"{__package__}.{_name}")
    vars(_module).update({each.__name__: each for each in _held})
