"""Why a Kafka worker stops, when the cause is not its config."""


class BrokerError(RuntimeError):
    """Kafka cannot be reached, or does not let us in."""


class Refusal(RuntimeError):
    """Going on could give a wrong result. The saved state is as it was."""
