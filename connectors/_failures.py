"""Why a Kafka worker stops, when the cause is not its config."""

START_OVER = "count again under a new group_id, with new state and estimates topics"


class BrokerError(RuntimeError):
    """Kafka cannot be reached, or does not let us in."""


class Refusal(RuntimeError):
    """Going on could give a wrong result. The saved state is as it was."""
