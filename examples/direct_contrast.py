"""One set of weights for a difference, beside the default of one set for each arm."""

from streaming_ci import DirectContrast, Experiment
from streaming_ci.simulation import Bandit

direct = DirectContrast(arms=[0, 1, 2], horizon=5000, arm=2, baseline=0)
experiment = Experiment(arms=[0, 1, 2], horizon=5000)
for log in Bandit([0.9, 1.0, 1.1]).simulate(horizon=5000, seed=1):
    for accumulator in (direct, experiment):
        accumulator.update_many(log.arms[0], log.rewards[0], log.propensities[0])

print("truth: 0.2")
print("direct:", direct.estimate())
print("by arm:", experiment.contrast(2, 0))
