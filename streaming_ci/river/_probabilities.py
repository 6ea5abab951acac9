"""The probabilities with which river's policies would pull, and what it takes to run one."""

import copy
import random
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
from river import bandit, proba

from .._base.arrays import Floats
from .._base.errors import InvalidDesign
from .._base.limits import Label
from .._base.text import quote
from ._exp3 import exp3_probabilities, teach_exp3

Features = dict[Any, Any]


def is_contextual(policy: Any) -> bool:
    return isinstance(policy, bandit.base.ContextualPolicy)


def learns_successes(policy: Any) -> bool:
    return isinstance(policy, bandit.BayesUCB) or isinstance(policy.reward_obj, proba.Beta)


def tentative(
    policy: Any, arms: list[Label], draws: int, fewest_rewards: int, features: Features | None
) -> Floats:
    """Exact where the policy's rule is known and its burn-in is over, else shares of pulls."""
    if is_contextual(policy):
        # LinUCB is random only among tied arms, and slow.
        draws = 1 if type(policy) is bandit.LinUCBDisjoint else draws
        return _pulled(policy, arms, draws, context=features) / draws
    rule = _EXACT.get(type(policy)) if fewest_rewards >= policy.burn_in else None
    weights = (rule or _pulled)(policy, arms, draws)
    shares: Floats = weights / weights.sum()
    return shares


def teach(
    policy: Any, arms: list[Label], position: int, reward: float, features: Features | None
) -> None:
    if type(policy) is bandit.Exp3:
        teach_exp3(policy, arms, position, reward)
    elif not is_contextual(policy):
        policy.update(arms[position], reward)
    elif features is not None:
        policy.update(arms[position], features, reward)


def seed_if_unseeded(policy: Any, source: random.Random) -> None:
    """river has no public way to seed a policy, or the distributions in it, once it is made."""
    if getattr(policy, "seed", None) is None:
        for part in (policy, *policy._rewards.values()):
            if isinstance(own := getattr(part, "_rng", None), random.Random):
                own.seed(source.getrandbits(64))


def check_policy(policy: Any, arms: list[Label], contextual: bool | None) -> None:
    """Refuse now what river would fail on later."""
    name = type(policy).__name__
    if is_contextual(policy) and not contextual:
        raise InvalidDesign(f"{name} is contextual, so make its Experiment with contextual=True")
    if not isinstance(policy, bandit.base.Policy):
        raise InvalidDesign(f"policy must be one of river.bandit's, not {name}")
    if isinstance(policy.reward_scaler, int) and policy.reward_scaler:
        raise InvalidDesign(f"river cannot run {name} with burn_in; leave it out")
    trial, features = copy.deepcopy(policy), {"x": 1.0}
    context = {"context": features} if is_contextual(policy) else {}
    try:
        for step in range(2 * len(arms) + 2):
            teach(trial, arms, arms.index(trial.pull(arms, **context)), float(step % 2), features)
        trial.burn_in = 0
        trial.pull(arms, **context)
    except Exception as error:
        hint = ""
        if isinstance(policy, bandit.ThompsonSampling):
            hint = "; give it a distribution, such as reward_obj=proba.Beta()"
        raise InvalidDesign(f"river cannot run this {name}: {quote(error)}{hint}") from error


def _pulled(policy: Any, arms: list[Label], draws: int, **context: Any) -> Floats:
    counts = Counter(policy.pull(arms, **context) for _ in range(draws))
    return np.array([counts[arm] for arm in arms], np.float64)


def _epsilon_greedy(policy: Any, arms: list[Label], draws: int) -> Floats:
    exploring = min(max(policy.current_epsilon, 0.0), 1.0)
    exploiting = copy.copy(policy)
    exploiting.epsilon = 0.0  # so that a pull shows the greedy arm
    greedy = _pulled(exploiting, arms, 1)
    mixed: Floats = exploring / len(arms) + (1.0 - exploring) * greedy
    return mixed


def _bayes_ucb(policy: Any, arms: list[Label], draws: int) -> Floats:
    indices = np.array([policy.compute_index(arm) for arm in arms])
    best: Floats = (indices == indices.max()) * 1.0
    return best


_EXACT: dict[type, Callable[[Any, list[Label], int], Floats]] = {
    bandit.RandomPolicy: lambda policy, arms, draws: np.ones(len(arms)),
    bandit.EpsilonGreedy: _epsilon_greedy,
    bandit.Exp3: lambda policy, arms, draws: exp3_probabilities(policy, arms),
    bandit.BayesUCB: _bayes_ucb,
    # It is random only among tied arms, and there evenly.
    bandit.UCB: lambda policy, arms, draws: np.sign(_pulled(policy, arms, draws)),
}
