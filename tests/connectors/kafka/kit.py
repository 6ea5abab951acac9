"""Topics, workers and readers for one test. It reaches Kafka without the product's own adapters."""

import base64
import contextlib
import http.server
import json
import subprocess
import threading
import time
import uuid
import zlib
from functools import partial

from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaException, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, NewTopic
from kafka import KafkaAdminClient

from streaming_ci.connectors.kafka import Worker
from tests.support import COMMAND, command
from tests.traffic import ARMS, WINDOW

CLIENTS = ["kafka-python", "confluent"]
PLAIN = {"checkout": {"arms": ARMS, "horizon": 100}}
PATIENT = {"request_timeout": "50s"}  # where a busy machine must not pass for an outage
QUIET = {"log_level": 0, "reconnect.backoff.max.ms": 200}


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return result


def look_up(client, topic):
    with contextlib.suppress(KafkaException):  # the nodes of a new cluster may still be starting
        return client.list_topics(topic, 30)


def joined(horizon, window=f"{WINDOW}ms"):
    """The settings of an experiment that takes `traffic`."""
    settings = {"arms": ARMS, "horizon": horizon, "reward_bounds": [0, 1]}
    return settings | {"reward_window": window, "default_reward": 0}


def observation(step, **more):
    return {"arm": ARMS[step % 3], "reward": step % 7, "propensities": [0.4, 0.3, 0.3], **more}


def toml_value(value):
    if isinstance(value, dict):
        pairs = (f"{json.dumps(key)} = {toml_value(each)}" for key, each in value.items())
        return "{" + ", ".join(pairs) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(toml_value, value)) + "]"
    return json.dumps(value)


def toml(document, prefix=""):
    plain = {key: value for key, value in document.items() if not isinstance(value, dict)}
    text = "".join(f"{json.dumps(key)} = {toml_value(value)}\n" for key, value in plain.items())
    for key in [key for key in document if key not in plain]:
        name = prefix + json.dumps(key, ensure_ascii=False)
        text += f"[{name}]\n{toml(document[key], name + '.')}"
    return text


class Process(subprocess.Popen):
    """A streaming-ci command, with its messages in a file."""

    def __init__(self, log, *arguments):
        self._log = log
        with log.open("w") as file:
            super().__init__(list(map(str, arguments)), stdout=file, stderr=file)

    @property
    def log(self):
        return self._log.read_text()

    def says(self, text, seconds=60):
        wait_for(lambda: text in self.log or self.poll() is not None, seconds)
        assert text in self.log, self.log
        return self

    def ends_with(self, code, seconds=240):
        assert self.wait(seconds) == code, self.log
        assert "Traceback" not in self.log, self.log
        return self.log


class Kit:
    def __init__(self, address, client, folder):
        self.address, self.client, self.folder = address, client, folder
        self.name = f"test-{uuid.uuid4().hex[:12]}"
        self.estimates, self.state = f"{self.name}-estimates", f"{self.name}-state"
        self.dead_letters = f"{self.name}-dead-letters"
        self.topics, self._processes = [], []
        self._connection = {"bootstrap.servers": address, **QUIET}
        self.admin = AdminClient(self._connection)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self._processes:
            process.kill()
            process.wait()
        own = [
            name for name in self.admin.list_topics(timeout=30).topics if name.startswith(self.name)
        ]
        for answer in self.admin.delete_topics(own).values() if own else ():
            answer.result()

    def create(self, name, partitions=1, **settings):
        config = {key.replace("_", "."): str(value) for key, value in settings.items()}
        self.admin.create_topics([NewTopic(name, partitions, -1, config=config)])[name].result()
        wait_for(lambda: name in self.admin.list_topics(timeout=30).topics)
        return name

    def topic(self, partitions=1, **settings):
        """A new input topic."""
        self.topics.append(self.create(f"{self.name}-in{len(self.topics)}", partitions, **settings))
        return self.topics[-1]

    def producer(self, transactional=False, **settings):
        identity = {"transactional.id": uuid.uuid4().hex} if transactional else {}
        ordered = {"enable.idempotence": True, "partitioner": "murmur2_random"}
        producer = Producer(self._connection | ordered | identity | settings)
        if transactional:
            producer.init_transactions(60)
        return producer

    def produce(self, events, topic=None, key=None, partition=-1, producer=None):
        """`topic` and `key` may be functions of the event. Bytes and None go as they are."""
        producer, failures = self.producer() if producer is None else producer, []
        for each in self.topics if callable(topic) else [topic or self.topics[0]]:
            wait_for(partial(look_up, producer, each))
        for count, event in enumerate(events):
            producer.produce(
                topic(event) if callable(topic) else topic or self.topics[0],
                json.dumps(event) if isinstance(event, dict) else event,
                key(event) if callable(key) else key,
                partition,
                on_delivery=lambda error, _: error and failures.append(error),
            )
            if count % 50_000 == 49_999:
                producer.flush()
        producer.flush()
        assert not failures

    def produce_by_user(self, events, producer=None):
        """Assignments to the first topic and rewards to the last."""
        self.produce(
            events,
            lambda event: self.topics[0 if isinstance(event, dict) and "arm" in event else -1],
            lambda event: f"user-{zlib.crc32(repr(event).encode()) % 5000}",
            producer=producer,
        )

    def config(self, experiments, tables=None, **kafka):
        settings = {
            "bootstrap_servers": self.address,
            "client": self.client,
            "topics": self.topics,
            "group_id": self.name,
            "estimates_topic": self.estimates,
            "emit_interval": "100ms",
            "session_timeout": "30s",
        }
        return {"kafka": settings | kafka, "experiments": experiments, **(tables or {})}

    def start(self, config, *flags, name="run", by=COMMAND):
        path = self.folder / f"worker{len(self._processes)}.toml"
        path.write_text(toml(config))
        self._processes.append(Process(path.with_suffix(".log"), *by, name, path, *flags))
        return self._processes[-1]

    def run(self, config, *flags, name="run", code=0):
        """A command in this process, which must end with that code. Gives all that it printed."""
        (path := self.folder / "command.toml").write_text(toml(config))
        outcome = command(name, path, *flags)
        assert outcome.code == code, outcome
        return outcome.err + outcome.out

    def drain(self, config):
        """Drain in this process, and give the last report of each experiment on the topic."""
        Worker(config).run(drain=True)
        return self.latest()

    def read(self, topic):
        """Every committed record."""
        found = self.admin.list_topics(timeout=30).topics
        if topic not in found:
            return []
        reading = {"group.id": "reader", "enable.partition.eof": True, "enable.auto.commit": False}
        consumer = Consumer(self._connection | reading | {"fetch.wait.max.ms": 10})
        left, records = set(found[topic].partitions), []
        consumer.assign([TopicPartition(topic, each, OFFSET_BEGINNING) for each in left])
        while left:
            for record in consumer.consume(1000, 0.02):
                if record.error():
                    left.discard(record.partition())
                else:
                    records.append(record)
        consumer.close()
        return records

    def reports(self):
        """All that a read-committed reader sees, in which no experiment's step may go down."""
        reports, steps = [], {}
        for record in self.read(self.estimates):
            report = json.loads(record.value())
            assert record.key().decode() == report["experiment"]
            assert report["step"] >= steps.get(record.key(), 0)
            steps[record.key()] = 0 if report.get("state") == "archived" else report["step"]
            reports.append(report)
        return reports

    def latest(self):
        return {report["experiment"]: report for report in self.reports()}

    def expire_offsets(self):
        """Drop the group's offsets for the inputs, as the broker does after an idle week."""
        with KafkaAdminClient(bootstrap_servers=self.address) as admin:
            held = list(admin.list_group_offsets(self.name)[self.name])
            assert held
            admin.delete_group_offsets(self.name, held)
            assert not admin.list_group_offsets(self.name)[self.name]

    def step(self, name="checkout"):
        return self.latest().get(name, {"step": 0})["step"]


@contextlib.contextmanager
def web_server(answer):
    """On loopback. `answer` takes the login and the body, and gives a status and a document."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            login = base64.b64decode(self.headers.get("Authorization", "").removeprefix("Basic "))
            status, document = answer(
                login.decode(), self.rfile.read(int(self.headers.get("Content-Length", 0)))
            )
            self.send_response(status)
            self.end_headers()
            self.wfile.write(json.dumps(document).encode())

        do_POST = do_GET

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()
