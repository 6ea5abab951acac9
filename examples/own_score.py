"""Any unbiased score: here the chance that one arm's reward passes a threshold."""

from streaming_ci import ScoreAccumulator
from streaming_ci.simulation import Bandit

chance = ScoreAccumulator(horizon=5000)
for log in Bandit([0.9, 1.0, 1.1]).simulate(horizon=5000, seed=1):
    propensity = log.propensities[0, :, 2]
    representer = (log.arms[0] == 2) / propensity
    scores = representer * (log.rewards[0] > 1.5)
    chance.update_many(scores, second_moments=1 / propensity, representers=representer)

print("truth: 0.3")
print(chance.estimate())
