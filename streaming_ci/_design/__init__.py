"""An experiment's settings, checked once, and the floor that they assume of the bandit."""

from .floor import apply_floor, over_floor
from .kinds import MEAN
from .methods import has_guarantee
from .metrics import Metric, conditions
from .settings import FLOOR_DECAY, SETTINGS, SHOWN_SETTINGS, Design
from .split import Split, follows
from .user_rates import AllocationRate, own_rates, probe_rate
