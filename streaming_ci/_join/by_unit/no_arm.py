"""What a flag gives the users who are outside its experiment."""

import re
from collections.abc import Iterable
from typing import Any

from ..._base.text import label

# Stands in an exposure's event for the position of its arm.
NO_ARM = -1

_OUTSIDE = re.compile(r"false|off|disabled|undefined|\(not set\)|holdout-\d+", re.IGNORECASE)


def is_no_arm(value: Any, arms: Iterable[Any] = ()) -> bool:
    """Say whether a flag's value is that of a user outside its rollout, or held out.

    Any of these values is an arm if it is among the experiment's `arms`.
    """
    text = label(value).casefold()
    if not _OUTSIDE.fullmatch(text):
        return False
    return all(label(arm).casefold() != text for arm in arms)
