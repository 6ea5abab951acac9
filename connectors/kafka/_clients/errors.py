"""Telling Kafka's failures apart: those that may pass, and those that no retry mends."""

from typing import NamedTuple

from ..._failures import BrokerError, Refusal

# Kafka's error codes.
TOPIC_EXISTS = 36
BAD_LOGIN = 58
UNSUPPORTED_CODEC = 76
# A topic's settings are invalid, or against the cluster's policy.
FORBIDDEN_SETTINGS = {40, 44}
BAD_CODEC = {43, UNSUPPORTED_CODEC}  # Event Hubs says 43
# Size, names, settings and permissions. Not 44, which is also how Event Hubs throttles.
FATAL_CODES = {10, 17, 18, 23, 26, 29, 30, 31, 33, 34, 35, 37, 38, 40, 50, 53, 58} | BAD_CODEC


class Interrupted(Exception):
    """A failure that may pass, such as an outage or a lost ownership."""


class NoToken(Interrupted):
    """The source of OAuth tokens does not answer."""


class Unconfirmed(Interrupted):
    """Something is missing, which a broker that lags behind the others would also say.

    The verdict is raised only if new connections keep finding the same.
    """

    def __init__(self, verdict: Exception) -> None:
        super().__init__(str(verdict))
        self.verdict = verdict


class Diagnosis(NamedTuple):
    """A client's error, in terms that both clients share."""

    cause: str
    code: int | None = None  # Kafka's
    truncated: bool = False

    def failure(self, codec_setting: str) -> tuple[type[Exception], str]:
        """Which of our exceptions it stands for, and what to tell the user."""
        cause = self.cause
        if self.truncated:
            return Refusal, f"the broker lost records that were already read ({cause})"
        if self.code == BAD_LOGIN:
            return BrokerError, f"authentication failed; check the user and password ({cause})"
        if "certificate verify failed" in cause.lower().replace("_", " "):
            problem = "the broker's certificate is not trusted"
            return BrokerError, f"{problem}; check ssl_cafile ({cause})"
        if self.code in BAD_CODEC:
            return BrokerError, (
                f"the compression codec is not supported ({cause}). For what streaming-ci writes, "
                f'set {codec_setting} = "gzip" in [kafka.options]; for an input topic, change its '
                "compression.type or that of its producers"
            )
        return BrokerError if self.code in FATAL_CODES else Interrupted, cause
