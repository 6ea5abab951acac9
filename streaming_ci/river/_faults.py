"""Going on after a fault in one of river's objects, which costs precision and never validity."""

import traceback
import warnings

from .._base.text import quote


class Faults:
    """Warns once of each kind."""

    def __init__(self) -> None:
        self._warned: set[str] = set()

    def survive(self, error: Exception, culprit: str, outcome: str) -> None:
        """Warn of an error that was caught, or raise it again if it is the host's interrupt."""
        if _is_from_signal_handler(error):
            raise error
        self.warn(f"{culprit} raised {quote(error)}, so {outcome}", kind=culprit + outcome)

    def warn(self, message: str, kind: str) -> None:
        if kind not in self._warned:
            self._warned.add(kind)
            warnings.warn(f"{message}; the intervals are still valid", RuntimeWarning, stacklevel=3)


def _is_from_signal_handler(error: Exception) -> bool:
    """Tell a request's timeout from a fault: only a handler is given the frame that it runs in."""
    for frame, _ in traceback.walk_tb(error.__traceback__):
        for value in frame.f_locals.values():
            arguments = value if type(value) is tuple else (value,)
            if frame.f_back is not None and any(each is frame.f_back for each in arguments):
                return True
    return False
