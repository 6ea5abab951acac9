"""`python -m tests.broker PORT` runs the test broker in the foreground."""

import signal
import sys

from . import Broker, Unavailable

signal.signal(signal.SIGTERM, signal.default_int_handler)
try:
    with Broker(int(sys.argv[1])) as broker:
        print(
            f"Kafka is ready at {broker.address}. Ctrl-C stops it and deletes its data.", flush=True
        )
        sys.exit(broker.process.wait())
except KeyboardInterrupt:
    pass
except (Unavailable, RuntimeError) as error:
    sys.exit(f"No broker: {error}")
