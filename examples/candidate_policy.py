"""Would a new model earn more than the personalised bandit that is running?

The candidate never chooses an arm. Each event only records what it would have chosen.
"""

import random

from river import bandit

from streaming_ci import Experiment
from streaming_ci.river import FlooredPolicy

CLICK_RATES = {
    "mobile": {"video": 0.10, "photo": 0.30, "text": 0.15},
    "desktop": {"video": 0.40, "photo": 0.20, "text": 0.25},
}


def candidate(device):
    """Fixed before the experiment, so it owes nothing to the rewards that judge it."""
    return "photo" if device == "mobile" else "video"


experiment = Experiment(
    ["video", "photo", "text"],
    horizon=8000,
    floor_decay=0.1,
    reward_bounds=(0, 1),
    contextual=True,
    policies=["candidate"],
    segments=True,
)
running, visitors = FlooredPolicy(bandit.LinUCBDisjoint(), experiment, seed=1), random.Random(1)
while not experiment.done:
    device = visitors.choice(list(CLICK_RATES))
    pull = running.pull({device: 1.0}, policies={"candidate": candidate(device)}, segment=device)
    running.reward(pull.id, visitors.random() < CLICK_RATES[device][pull.arm])

print(running.report())
truth = sum(rates[candidate(device)] for device, rates in CLICK_RATES.items()) / len(CLICK_RATES)
(found,) = running.report().policies
print(
    f"\ntruth: {truth:g}\nestimate={found.estimate:.3f}, stderr={found.stderr:.3f}, for candidate"
)
