"""`python -m benchmarks [PART...]` measures each row, beside its peer and our own target."""

import compileall
import os
import platform
import sys

from tests.support import ROOT

from . import experiments, files, http, kafka, library, memory, policies, units

PARTS = {
    "library": library.measure,
    "policies": policies.measure,
    "files": files.measure,
    "kafka": kafka.measure,
    "http": http.measure,
    "memory": memory.measure,
    "units": units.measure,
    "experiments": experiments.measure,
}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= PARTS.keys():
        sys.exit(f"The parts are {', '.join(PARTS)}.")
    for folder in ("streaming_ci", "connectors"):  # as pip does when it installs them
        compileall.compile_dir(ROOT / folder, quiet=1)
    print(f"Python {platform.python_version()}, {os.cpu_count()} cores, {platform.machine()}\n")
    print("| Work | Ours | Peer | Ratio | Target | |\n| --- | --- | --- | --- | --- | --- |")
    for name in sys.argv[1:] or PARTS:
        for row in PARTS[name]():
            print(f"| {' | '.join(row)} |", flush=True)
