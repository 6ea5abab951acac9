"""Real Apache Kafka on loopback, started from jars that Maven copies into a cache."""

import base64
import contextlib
import hashlib
import itertools
import os
import random
import shutil
import signal
import socket
import subprocess
import tempfile
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

HERE = Path(__file__).parent
USER, PASSWORD = "service", "s3cret-Passw0rd"


class Unavailable(Exception):
    """No broker can be had on this machine."""


# Which of the processes that share a run of the tests this is.
PROCESS = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
PROCESSES = int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", 1))
# Below those that the system gives to clients, one of which could take a port before Kafka does.
_PORTS = iter(random.SystemRandom().sample(range(12_000 + PROCESS, 32_000, PROCESSES), 300))


def free_ports(count):
    def is_free(port):
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return True

    return list(itertools.islice(filter(is_free, _PORTS), count))


def jars():
    if shutil.which("java") is None:
        raise Unavailable("Java (17 or newer) is not installed")
    pom = HERE / "pom.xml"
    folder = HERE / ".cache" / hashlib.sha256(pom.read_bytes()).hexdigest()[:12]
    if not folder.exists():
        if shutil.which("mvn") is None:
            raise Unavailable("Maven is not installed")
        folder.parent.mkdir(exist_ok=True)
        partial = tempfile.mkdtemp(dir=folder.parent)
        goal = ["dependency:copy-dependencies", f"-DoutputDirectory={partial}"]
        fetch = subprocess.run(
            ["mvn", "-B", "-q", "-f", pom, *goal], capture_output=True, text=True
        )
        if fetch.returncode:
            shutil.rmtree(partial)
            raise Unavailable(f"Maven could not fetch Kafka's jars: {fetch.stdout[:500]}")
        try:
            os.rename(partial, folder)
        except OSError:  # another test process got there first
            shutil.rmtree(partial)
    return folder


def cluster_id():
    return base64.urlsafe_b64encode(b"\0" + uuid.uuid4().bytes[1:]).decode().rstrip("=")


class Broker:
    """One node. Alone, it is a whole cluster.

    With `secure`, it also listens for SASL over TLS (PLAIN, SCRAM and unsigned tokens) from USER,
    who may do only what ACLs allow. For each of its `relays`, a listener on the second port sends
    its clients to the first, where a `Relay` can stand.
    """

    def __init__(self, port=None, *, secure=False, relays=0, number=1):
        self._java = ["java", "-Xms128m", "-Xmx400m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1"]
        self._java += ["-Dorg.slf4j.simpleLogger.defaultLogLevel=warn", "-cp", f"{jars()}/*"]
        free, self._controller_port, secure_port = free_ports(3)
        self.relays = [free_ports(2) for _ in range(relays)]
        self.number, self._port = number, port or free
        self.address = f"127.0.0.1:{self._port}"
        self.secure_address = f"localhost:{secure_port}" if secure else None
        self.folder = Path(tempfile.mkdtemp(prefix="kafka-"))
        self.certificate = self.folder / "certificate.pem"
        self._properties = self.folder / "server.properties"
        self.process = None

    def __enter__(self):
        try:
            self.format([self], cluster_id())
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.kill()
        shutil.rmtree(self.folder, ignore_errors=True)

    def __getstate__(self):
        """Another process can reach it, but not restart it."""
        return vars(self) | {"process": None}

    def start(self):
        with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", self._port), 1):
            raise RuntimeError(f"port {self._port} is already in use")
        log = self.folder / "broker.log"
        with log.open("ab") as output:
            command = [*self._java, "kafka.Kafka", self._properties]
            self.process = subprocess.Popen(command, stdout=output, stderr=subprocess.STDOUT)
        deadline = time.monotonic() + 90
        while not self._answers():
            if self.process.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"Kafka did not start:\n{log.read_text()[-3000:]}")
            time.sleep(0.2)

    def kill(self):
        if self.process is not None:
            self.process.kill()
            self.process.wait()

    def stop(self):
        """A clean shutdown, in which the node first hands over what it leads."""
        self.process.terminate()
        self.process.wait(90)

    def freeze(self):
        self.process.send_signal(signal.SIGSTOP)

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)

    def _answers(self):
        # An ApiVersions request of version 0. The port opens before the broker serves.
        request = bytes.fromhex("0000000a 0012 0000 00000001 0000")
        try:
            with socket.create_connection(("127.0.0.1", self._port), 2) as connection:
                connection.sendall(request)
                return bool(connection.recv(4))
        except OSError:
            return False

    def format(self, nodes, cluster):
        listeners = f"PLAINTEXT://{self.address}"
        protocols = "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,SECURE:SASL_SSL"
        protocols += "".join(f",RELAYED{at}:PLAINTEXT" for at in range(len(self.relays)))
        voters = [f"{each.number}@127.0.0.1:{each._controller_port}" for each in nodes]
        settings = {
            "process.roles": "broker,controller",
            "node.id": self.number,
            "controller.quorum.voters": ",".join(voters),
            "controller.listener.names": "CONTROLLER",
            "listener.security.protocol.map": protocols,
            "num.network.threads": 2,
            "log.dirs": self.folder / "data",
            "auto.create.topics.enable": "false",
            "default.replication.factor": len(nodes),
            "min.insync.replicas": len(nodes) // 2 + 1,
            "offsets.topic.replication.factor": len(nodes),
            "offsets.topic.num.partitions": 1,
            "transaction.state.log.replication.factor": len(nodes),
            "transaction.state.log.min.isr": len(nodes) // 2 + 1,
            "transaction.state.log.num.partitions": 1,
            "group.initial.rebalance.delay.ms": 0,
            "group.min.session.timeout.ms": 1000,
            "log.cleaner.dedupe.buffer.size": 8 << 20,
            "log.cleaner.backoff.ms": 500,
            "log.index.size.max.bytes": 1 << 20,
        }
        # After a kill, a node can register again only once its old session is over. Several nodes
        # keep Kafka's own timing, since that decides how long a failover takes.
        if len(nodes) == 1:
            settings |= {"broker.session.timeout.ms": 4000, "broker.heartbeat.interval.ms": 500}
        users = []
        if self.secure_address:
            listeners += f",SECURE://{self.secure_address}"
            settings |= self._security()
            for mechanism in ("SCRAM-SHA-256", "SCRAM-SHA-512"):
                users += ["--add-scram", f"{mechanism}=[name={USER},password={PASSWORD}]"]
        advertised, bound = (
            "".join(f",RELAYED{at}://127.0.0.1:{each[end]}" for at, each in enumerate(self.relays))
            for end in (0, 1)
        )
        settings["advertised.listeners"], listeners = listeners + advertised, listeners + bound
        controller = f"CONTROLLER://127.0.0.1:{self._controller_port}"
        settings["listeners"] = f"{listeners.replace('localhost', '127.0.0.1')},{controller}"
        self._properties.write_text("".join(f"{key}={value}\n" for key, value in settings.items()))
        tool = ["kafka.tools.StorageTool", "format", "-t", cluster, "-c", self._properties, *users]
        done = subprocess.run([*self._java, *tool], capture_output=True, text=True)
        if "UnsupportedClassVersionError" in done.stderr:
            raise Unavailable("Kafka needs Java 17 or newer")
        if done.returncode:
            raise RuntimeError(f"Kafka's storage could not be formatted:\n{done.stderr}")

    def _security(self):
        store = self.folder / "keystore.p12"
        keytool = ["keytool", "-keystore", store, "-storepass", PASSWORD, "-alias", "broker"]
        subject = ["-dname", "CN=localhost", "-ext", "SAN=dns:localhost,ip:127.0.0.1"]
        for action in (
            ["-genkeypair", "-keyalg", "EC", *subject],
            ["-exportcert", "-rfc", "-file", self.certificate],
        ):
            subprocess.run([*keytool, *action], check=True, capture_output=True)
        security = "org.apache.kafka.common.security"
        plain = f'{security}.plain.PlainLoginModule required user_{USER}="{PASSWORD}";'
        scram = f"{security}.scram.ScramLoginModule required;"
        bearer = f"{security}.oauthbearer.OAuthBearerLoginModule required "
        bearer += 'unsecuredLoginStringClaim_sub="broker";'
        return {
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "super.users": "User:ANONYMOUS",
            "ssl.keystore.type": "PKCS12",
            "ssl.keystore.location": store,
            "ssl.keystore.password": PASSWORD,
            "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512,OAUTHBEARER",
            "listener.name.secure.oauthbearer.sasl.jaas.config": bearer,
            # So that a connection must log in again when its token expires.
            "listener.name.secure.oauthbearer.connections.max.reauth.ms": 3_600_000,
            "listener.name.secure.plain.sasl.jaas.config": plain,
            "listener.name.secure.scram-sha-256.sasl.jaas.config": scram,
            "listener.name.secure.scram-sha-512.sasl.jaas.config": scram,
        }


class Cluster:
    """Three nodes, each a broker and a controller, with three replicas of every topic."""

    def __init__(self):
        self.nodes = {number: Broker(number=number) for number in (1, 2, 3)}
        self.address = ",".join(node.address for node in self.nodes.values())

    def __enter__(self):
        nodes, identity = list(self.nodes.values()), cluster_id()
        try:
            with ThreadPoolExecutor() as pool:  # none is ready until the others are
                list(pool.map(lambda node: node.format(nodes, identity), nodes))
                list(pool.map(Broker.start, nodes))
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for node in self.nodes.values():
            node.__exit__()
