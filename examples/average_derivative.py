"""Would slightly larger doses help? The trial moves its doses towards the best outcome so far."""

import numpy as np
from scipy.stats import norm

from streaming_ci import AverageDerivative

rng = np.random.default_rng(1)
slope = AverageDerivative(horizon=5000, target=norm(0, 0.5).pdf, support=(-3, 3))
centre = 0.0
while not slope.done:
    policy = norm(centre, 1.0)
    doses = policy.rvs(100, random_state=rng)
    outcomes = np.sin(doses) + rng.normal(size=100)
    slope.update_many(doses, outcomes, density=policy.pdf)
    centre = (centre + np.clip(doses[outcomes.argmax()], -1, 1)) / 2

print(f"truth: {np.exp(-0.125):.3f}")
print(slope.estimate())
