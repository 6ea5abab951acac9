"""All of an experiment's monitors."""

from .._accumulator import Block, Saveable
from .._design import Design
from .._formats import Features
from .lead_history import LeadHistory
from .order import ArmRuns, RewardOrder
from .pull_balance import PullBalance, Pulls
from .time_span import TimeSpan


class Monitors(Saveable):
    """One that the experiment has no use for, or began without, is None."""

    SAVED = ("balance", "arm_runs", "reward_order", "leads", "span")

    def __init__(self, design: Design, features: Features) -> None:
        has_history = features.history_checks
        self.balance = PullBalance(len(design.arms))
        self.arm_runs = ArmRuns() if has_history else None
        self.reward_order = RewardOrder() if has_history else None
        self.leads = LeadHistory(design) if has_history and design.may_compare else None
        self.span = TimeSpan() if design.has_times else None

    def fold(self, block: Block, earlier: Pulls) -> None:
        """Take in a block of the primary metric's rewards. `leads` takes its own notes."""
        self.balance.fold(block, earlier)
        for monitor in (self.arm_runs, self.reward_order, self.span):
            if monitor is not None:
                monitor.fold(block)
