"""What a fixed 20/30/50 split would earn, from a bandit that never used it."""

from streaming_ci import MixtureValue
from streaming_ci.simulation import Bandit

value = MixtureValue(arms=[0, 1, 2], horizon=5000, shares={0: 0.2, 1: 0.3, 2: 0.5})
for log in Bandit([0.9, 1.0, 1.1]).simulate(horizon=5000, seed=1):
    value.update_many(log.arms[0], log.rewards[0], log.propensities[0])

print("truth: 1.03")
print(value.estimate())
