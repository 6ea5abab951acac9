"""Faults for a three-node cluster, and workers and traffic that go on through them."""

import contextlib
import itertools
import re
import sys
import threading
import time
from pathlib import Path

from kafka import KafkaAdminClient, errors

from streaming_ci.connectors.kafka import EventLogger
from tests.traffic import START

from .kit import toml, wait_for

# Longer than Kafka takes to notice a dead node, so that there is a failover.
DOWN_SECONDS = 15

_REPORTING = """
import logging, sys, time
from streaming_ci.connectors.kafka import Worker
logging.basicConfig(format="%(created).1f %(message)s")
logging.getLogger().setLevel("CRITICAL")
logging.getLogger("streaming_ci").setLevel("INFO")
Worker(sys.argv[1], on_report=lambda r: print(
    f"{time.time()} {r.experiment} step {r.step}", flush=True
)).run()
"""


class WatchedWorker:
    """A worker's process, started again when it is killed, and the times of its reports."""

    def __init__(self, kit, config):
        self.kit, self.config, self._processes = kit, config, []
        self.restart()

    def kill(self):
        for process in self._processes[-1:]:
            assert process.poll() is None, process.log
            process.kill()
            process.wait()

    def restart(self):
        self.kill()
        self._processes.append(
            self.kit.start(self.config, name=_REPORTING, by=[sys.executable, "-c"])
        )

    def edit(self, **experiments):
        self.config = self.config | {"experiments": self.config["experiments"] | experiments}
        Path(self._processes[-1].args[-1]).write_text(toml(self.config))

    @property
    def reports(self):
        """The time and the step of each of checkout's."""
        last = self._processes[-1]
        assert last.poll() in (None, -9), f"exit {last.returncode}: {last.log[-2000:]}"
        found = (
            re.findall(r"([\d.]+) checkout step (\d+)\n", each.log) for each in self._processes
        )
        return [(float(at), int(step)) for at, step in itertools.chain(*found)]

    def has_reported_since(self, moment):
        return any(at > moment for at, _ in self.reports[-1:])

    def longest_silence(self, start, end):
        times = [at for at, _ in self.reports]
        return max(b - a for a, b in itertools.pairwise(times) if b > start and a < end)


class LiveTraffic(threading.Thread):
    """A service that logs each event at its time, as if the log had begun just now."""

    def __init__(self, kit, events):
        super().__init__(daemon=True)
        self._events, self._stopping = events, threading.Event()
        self.sent, self._failures = [], []
        self._loggers = {
            name: EventLogger(
                name,
                topic=kit.topics[0],
                rewards_topic=kit.topics[1],
                on_error=lambda event, error: self._failures.append(error),
                bootstrap_servers=kit.address,
                client=kit.client,
            )
            for name in {event["experiment"] for event in events}
        }
        self.start()

    def run(self):
        shift = int(time.time() * 1000) - START
        for event in self._events:
            id, at = event["id"], event["timestamp"] + shift
            if self._stopping.wait(max(at / 1000 - time.time(), 0)):
                break
            logger = self._loggers[event["experiment"]]
            if "arm" in event:
                logger.assign(id, event["arm"], event["propensities"], timestamp=at)
            else:
                logger.reward(id, event["reward"], timestamp=at)
            self.sent.append(event | {"timestamp": at})

    def stop(self):
        self._stopping.set()
        self.join()
        for logger in self._loggers.values():
            logger.close()
        assert len(self.sent) < len(self._events), "the traffic ran out before the faults did"
        assert not self._failures, self._failures[0]


class Faults:
    """Each method is one fault, and returns once the cluster is whole again."""

    def __init__(self, cluster, workers, rng):
        self._cluster, self._workers, self._rng = cluster, workers, rng

    def kill(self, role):
        node = self._node(role)
        node.kill()
        self._stay_down()
        node.start()

    def freeze(self, role):
        with self._frozen(role):
            self._stay_down()

    def stutter(self, role):
        """A freeze that ends around the failover, when the node may still think that it leads."""
        with self._frozen(role):
            time.sleep(self._rng.uniform(2, 14))

    def roll(self, _):
        for node in self._cluster.nodes.values():
            node.stop()
            node.start()
            self.wait_until_whole()

    def kill_workers(self, _):
        for worker in self._workers:
            worker.restart()

    def wait_for_reports(self):
        moment = time.time()
        wait_for(lambda: all(each.has_reported_since(moment) for each in self._workers), 90)

    def wait_until_whole(self):
        def whole():
            with contextlib.suppress(errors.KafkaError), self._admin() as admin:
                partitions = [at for each in admin.describe_topics() for at in each["partitions"]]
                if all(len(at["isr_nodes"]) == 3 for at in partitions):
                    admin.elect_leaders(0)  # or all the leaders would gather on one node
                    return True
            time.sleep(0.5)

        wait_for(whole, 120)

    def _stay_down(self):
        time.sleep(DOWN_SECONDS)
        self.wait_for_reports()

    @contextlib.contextmanager
    def _frozen(self, role):
        node = self._node(role)
        node.freeze()
        try:
            yield
        finally:
            node.thaw()

    def _node(self, role):
        """The active controller, or the leader of a topic's first partition."""
        with self._admin() as admin:
            if role == "controller":
                topic = admin.describe_metadata_quorum()["topics"][0]
            else:
                (topic,) = admin.describe_topics([role])
        return self._cluster.nodes[topic["partitions"][0]["leader_id"]]

    def _admin(self):
        return KafkaAdminClient(bootstrap_servers=self._cluster.address.split(","))
