"""Stopping a short scenario at any line of the library, as a signal's handler would."""

import contextlib
import functools
import linecache
import sys
from pathlib import Path
from typing import NamedTuple

import streaming_ci

LIBRARY = Path(streaming_ci.__file__).parent
# Those that hold state. The others only work on what these give them.
HOLDERS = [
    "_base/arrays",
    "_base/atomic",
    "_base/locks",
    "_base/undo",
    "_state/buffer",
    "_evidence",
    "_experiment",
    "_join",
    "_targets",
    "river",
]
TRACED = tuple(str(LIBRARY / name) for name in HOLDERS)


class Interrupt(BaseException):
    pass


class Point(NamedTuple):
    call: int  # of the scenario
    count: int  # how many points of that call come before it
    file: str
    line: int


def interrupt():
    raise Interrupt


@contextlib.contextmanager
def at_each_point(act):
    """Call `act(frame)` as any function of the library begins, and at each line of the traced."""

    def on_line(frame, event, _):
        if event == "line":
            # A tracer is also called on the way into a block and out of it, where no handler is.
            text = linecache.getline(frame.f_code.co_filename, frame.f_lineno).lstrip()
            if not text.startswith(("with ", "try:")):
                act(frame)
        return on_line

    def on_call(frame, *_):
        file = frame.f_code.co_filename
        if file.startswith(str(LIBRARY)) and frame.f_code.co_name != "<genexpr>":
            act(frame)
            return on_line if file.startswith(TRACED) else None

    before = sys.gettrace()
    sys.settrace(on_call)
    try:
        yield
    finally:
        sys.settrace(before)


def at_point(count, handler):
    """Run the handler once, after so many points."""
    left = count

    def act(_):
        nonlocal left
        left -= 1
        if left == -1:
            handler()

    return at_each_point(act)


def points_of(target, calls):
    """Make the calls, and give every point that they pass."""
    points = []
    for number, call in enumerate(calls):
        places = []
        with at_each_point(
            lambda frame, note=places.append: note((frame.f_code.co_filename, frame.f_lineno))
        ):
            call(target)
        points += [Point(number, count, *place) for count, place in enumerate(places)]
    return points


def one_for_each_line(points, rng):
    by_line = {}
    for point in points:
        by_line.setdefault((point.file, point.line), []).append(point)
    return [visits[rng.integers(len(visits))] for visits in by_line.values()]


@functools.cache
def takes_state(file):
    """Whether a module makes writes at once, or gives them to another to make."""
    return "atomic import" in Path(file).read_text(encoding="utf-8") or file.endswith("locks.py")
