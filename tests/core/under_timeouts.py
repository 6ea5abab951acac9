"""A service whose requests time out by a signal. It prints what was accepted and what counted.

A request that timed out is sent again under its id, and a request's reward is its number.
"""

import sys

if __name__ == "__main__" and sys.argv[1] == "gevent":
    from gevent import monkey

    monkey.patch_all()

import contextlib
import itertools
import json
import random
import signal
import threading
import time

from river import bandit

from streaming_ci import Experiment, RewardJoin, UnitJoin
from streaming_ci.river import FlooredPolicy

TIMEOUTS = 40
EVEN = [0.5, 0.5]


class Timeout(BaseException):
    pass


class Service:
    def __init__(self):
        self.timeouts = 0
        self.is_armed = False
        self.delays = random.Random(0)
        signal.signal(signal.SIGALRM, self.on_alarm)

    def on_alarm(self, *_):
        if self.is_armed:
            self.is_armed = False
            self.timeouts += 1
            raise Timeout

    def run(self, handle):
        """Handle requests until enough have timed out, and give how many there were."""
        for number in itertools.count():
            while not self.attempt(handle, number):
                pass
            if self.timeouts >= TIMEOUTS:
                return number + 1

    def attempt(self, handle, number):
        with contextlib.suppress(Timeout):
            self.is_armed = True
            signal.setitimer(signal.ITIMER_REAL, 10 ** self.delays.uniform(-5, -1.5))
            handle(number)
            self.is_armed = False
            return True
        return False


def total(source, accepted):
    """Give how many events counted, if their rewards add up as the requests' numbers do."""
    report = source.report()
    rewards = sum(row.pulls * (row.sample_mean or 0) for row in report.arms)
    return report.step if round(rewards) == sum(range(accepted)) else None


def alone(service):
    experiment = Experiment([0, 1], 10**9)

    def handle(number):
        if experiment.step == number:
            experiment.update(number % 2, number, EVEN)
        experiment.estimate(0)

    accepted = service.run(handle)
    return accepted, total(experiment, accepted)


def by_id(service):
    join = RewardJoin(Experiment([0, 1], 10**9), reward_window=3, default_reward=0)

    def handle(number):
        join.assign(number, number % 2, EVEN, timestamp=number)
        join.reward(number, number, timestamp=number)

    accepted = service.run(handle)
    return accepted, total(join, accepted)


def by_unit(service):
    join = UnitJoin(Experiment([0, 1], 10**9), reward_window=3)

    def handle(number):
        join.expose(number, number % 2, EVEN, timestamp=number)
        join.action(number, {"reward": number}, id=number, timestamp=number)
        if number % 2:
            join.experiment.estimate(0)

    accepted = service.run(handle)
    join.advance(10**9)
    return accepted, total(join, accepted)


def by_policy(service):
    experiment = Experiment([0, 1], 10**9)
    policy, pulls = FlooredPolicy.racing(experiment, refresh_every=10**9), {}

    def handle(number):
        if number not in pulls:
            pulls[number] = policy.pull()
        policy.reward(pulls[number].id, number)

    accepted = service.run(handle)
    return accepted, total(policy, accepted)


def giving_way(service):
    """No timeouts, but a policy that lets the other threads or greenlets run in each pull."""

    class Remote(bandit.RandomPolicy):
        def pull(self, arm_ids):
            time.sleep(0.0001)
            return super().pull(arm_ids)

    policy = FlooredPolicy(Remote(), Experiment([0, 1], 10**9), draws=1)

    def work(numbers):
        for number in numbers:
            policy.reward(policy.pull().id, number)

    workers = [threading.Thread(target=work, args=[range(first, 40, 4)]) for first in range(4)]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join()
    return 40, total(policy, 40)


def result_of(scenario):
    service = Service()
    if sys.argv[1] == "gevent":
        import gevent

        counts = gevent.spawn(scenario, service).get()
    else:
        counts = scenario(service)
    return *counts, service.timeouts


if __name__ == "__main__":
    scenarios = alone, by_id, by_unit, by_policy, giving_way
    print(json.dumps({each.__name__: result_of(each) for each in scenarios}))
    signal.setitimer(signal.ITIMER_REAL, 0)
