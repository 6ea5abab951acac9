"""A real schema registry on loopback: Apicurio, through its Confluent-compatible routes."""

import contextlib
import os
import signal
import subprocess
import tarfile
import tempfile
import time
import urllib.request
from pathlib import Path

from . import HERE, Unavailable, free_ports

VERSION = "2.3.1.Final"


def _jar():
    folder = HERE / ".cache" / f"apicurio-{VERSION}"
    if not folder.exists():
        folder.parent.mkdir(exist_ok=True)
        partial = Path(tempfile.mkdtemp(dir=folder.parent))
        artifact = f"-Dartifact=io.apicurio:apicurio-registry-app:{VERSION}:tar.gz:all"
        command = ["mvn", "-B", "-q", "dependency:copy", artifact, f"-DoutputDirectory={partial}"]
        try:
            subprocess.run(command, capture_output=True, check=True, cwd=partial)
        except (OSError, subprocess.CalledProcessError):
            raise Unavailable("Maven could not fetch Apicurio's jars") from None
        with tarfile.open(next(partial.glob("*.tar.gz"))) as archive:
            archive.extractall(partial, filter="data")
        with contextlib.suppress(OSError):  # another test process got there first
            partial.rename(folder)
    return next(folder.glob("*-runner.jar"))


class SchemaRegistry:
    def __enter__(self):
        (port,) = free_ports(1)
        self.url = f"http://127.0.0.1:{port}/apis/ccompat/v6"
        self._process = subprocess.Popen(
            ["java", "-Xmx400m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-jar", _jar()],
            env=os.environ | {"QUARKUS_HTTP_HOST": "127.0.0.1", "QUARKUS_HTTP_PORT": str(port)},
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        deadline = time.monotonic() + 120
        while self._process.poll() is None and time.monotonic() < deadline:
            with (
                contextlib.suppress(OSError),
                urllib.request.urlopen(f"{self.url}/subjects", timeout=30),
            ):
                return self
            time.sleep(0.3)
        self.__exit__()
        raise RuntimeError("the schema registry did not start")

    def __exit__(self, *_):
        self._process.kill()
        self._process.wait()

    @contextlib.contextmanager
    def stopped(self):
        """Its schemas are in memory, so it is frozen and not ended."""
        self._process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self._process.send_signal(signal.SIGCONT)
