"""Peak memory after 10 million events, against that after 1 million."""

import tempfile
from pathlib import Path

from tests.connectors.kafka.kit import toml

from .data import JOINED, load_split_stream, write_csv
from .measuring import compared, kits, peak_megabytes

LENGTHS = 10_000_000, 1_000_000


def measure():
    with tempfile.TemporaryDirectory() as folder:
        logs = (write_csv(Path(folder) / "log.csv", length) for length in LENGTHS)
        peaks = [peak_megabytes("analyze", log) for log in logs]
    yield compared("Peak memory of `analyze`, 10 million rows against 1", *peaks, "MB", at_most=1.1)

    peaks = {"kafka-python": [], "confluent": []}
    with kits() as new_kit:
        for length in LENGTHS:
            with new_kit() as kit:
                load_split_stream(kit, length)
                for client, found in peaks.items():
                    group = {"client": client, "group_id": f"{kit.name}-{client}"}
                    config = kit.config(
                        {"checkout": JOINED}, emit_interval="1s", session_timeout="10s", **group
                    )
                    (kit.folder / "config.toml").write_text(toml(config))
                    found.append(peak_megabytes("run", kit.folder / "config.toml", "--drain"))
    for client, found in peaks.items():
        work = f"Peak memory of a joining worker, 10 million records against 1, {client}"
        yield compared(work, *found, "MB", at_most=1.1)
