"""river's bandit policies, with propensities that are exact by construction."""

from ._floored import FlooredPolicy, Pull

__all__ = ["FlooredPolicy", "Pull"]
