"""An exception from a signal's handler costs no accepted event, and counts none twice."""

import itertools
import signal

import pytest

from streaming_ci import Experiment, RewardJoin, UnitJoin
from tests.support import rng_for

pytestmark = [
    pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="it needs a timer's signal"),
    pytest.mark.timeout(300, method="thread"),
]
VECTOR = [0.5, 0.5]


class Timeout(BaseException):
    pass


def observing(experiment):
    def give(step):
        experiment.update(step % 2, 1.0, VECTOR)
        if step % 50 == 0:
            experiment.estimate(0)

    return give, experiment.report


def by_id(experiment):
    join = RewardJoin(experiment, reward_window=3, default_reward=1)
    return lambda step: join.assign(step, step % 2, VECTOR, timestamp=step), closing(join)


def by_unit(experiment):
    join = UnitJoin(experiment, reward_window=3)

    def give(step):
        join.expose(step, step % 2, VECTOR, timestamp=step)
        if step % 20 == 0:
            experiment.estimate(0)

    return give, closing(join)


def closing(join):
    return lambda: join.advance(10**9) or join.report()


@pytest.mark.parametrize("feed", [observing, by_id, by_unit])
def test_an_accepted_event_counts_exactly_once(feed):
    def handler(*_):
        raise Timeout

    before = signal.signal(signal.SIGALRM, handler)
    try:
        for delay in rng_for(0).uniform(0.0005, 0.004, 60):
            give, report = feed(Experiment([0, 1], 10**9))
            accepted = 0
            try:
                signal.setitimer(signal.ITIMER_REAL, delay)
                for step in itertools.count():
                    give(step)
                    accepted = step + 1
            except Timeout:
                found = report()
            # The call that was interrupted may have gone through.
            assert found.step - accepted in (0, 1)
            assert sum(row.pulls for row in found.arms) == found.step
            assert signal.getsignal(signal.SIGALRM) is handler
    finally:
        signal.signal(signal.SIGALRM, before)
