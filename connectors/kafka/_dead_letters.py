"""Rejected records, on their way to their topic."""

import logging

from ._clients import Outgoing, Partition
from ._source import Rejection

log = logging.getLogger(__name__)

DEAD_LETTER_BYTES = 64 << 10
_KEY_BYTES = 1 << 10
_LOGGED = 5


class DeadLetters:
    def __init__(self, topic: str) -> None:
        self._topic = topic
        self.letters: list[Outgoing] = []
        self.size = 0

    def add(self, partition: Partition, offset: int, rejection: Rejection) -> None:
        key, value = rejection.key, rejection.value
        origin = {
            "reason": rejection.reason,
            "topic": partition[0],
            "partition": partition[1],
            "offset": offset,
            "size": len(value),
        }
        headers = [(label, str(each).encode(errors="replace")) for label, each in origin.items()]
        kept = value[:DEAD_LETTER_BYTES]
        self.letters.append(Outgoing(self._topic, key and key[:_KEY_BYTES], kept, None, headers))
        self.size += len(kept) + _KEY_BYTES

    def committed(self) -> int:
        """Log the first few, and give how many there were."""
        letters, self.letters, self.size = self.letters, [], 0
        for letter in letters[:_LOGGED]:
            origin = {name: value.decode() for name, value in letter.headers}
            log.warning(
                "Rejected %(topic)s partition %(partition)s offset %(offset)s: %(reason)s", origin
            )
        if len(letters) > _LOGGED:
            log.warning(
                "Rejected %d more records; all are in %s.", len(letters) - _LOGGED, self._topic
            )
        return len(letters)
