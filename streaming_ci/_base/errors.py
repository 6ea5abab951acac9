"""The exceptions that a user's mistake raises."""


class InvalidEvent(ValueError):
    """An event cannot be used. The state is as it was before the call."""


class InvalidDesign(ValueError):
    """A setting, or a saved experiment, cannot be used."""


class TooManyPending(RuntimeError):
    """More events wait for their rewards, or their turn, than `max_pending` allows."""
