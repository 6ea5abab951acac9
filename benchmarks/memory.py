"""Peak memory after 10 million events, against that after 1 million."""

from concurrent.futures import ThreadPoolExecutor

from tests.connectors.kafka.kit import toml

from .data import JOINED, load_split_stream
from .measuring import CLIENTS, compared, kits, peak_megabytes

LENGTHS = 10_000_000, 1_000_000


def measure():
    peaks = []
    with kits() as new_kit, ThreadPoolExecutor() as pool:
        for length in LENGTHS:
            with new_kit() as kit:
                load_split_stream(kit, length)
                peaks.append(list(pool.map(_worker_peak, [kit] * len(CLIENTS), CLIENTS)))
    for client, *found in zip(CLIENTS, *peaks, strict=True):
        work = f"Peak memory of a joining worker, 10 million records against 1, {client}"
        yield compared(work, *found, "MB", at_most=1.1)


def _worker_peak(kit, client):
    own = {"client": client, "group_id": f"{kit.name}-{client}", "session_timeout": "10s"}
    path = kit.folder / f"{client}.toml"
    path.write_text(toml(kit.config({"checkout": JOINED}, emit_interval="1s", **own)))
    return peak_megabytes("run", path, "--drain")
