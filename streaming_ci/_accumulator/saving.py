"""How sums are saved, loaded and copied."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np


class Saveable:
    """A part of the state. SAVED names its arrays and sub-parts, which are the stored format.

    All that a fold changes in place must be among them, and none may be a view of another.
    """

    SAVED: ClassVar[tuple[str, ...]] = ()
    # The sub-parts that are stored under another key than their name, or with None among this
    # part's own keys.
    STORED_UNDER: ClassVar[Mapping[str, str | None]] = {}

    def save(self) -> dict[str, Any]:
        saved: dict[str, Any] = {}
        for name, part in self._parts().items():
            key = self.STORED_UNDER.get(name, name)
            if key is None:
                saved |= part.save()
            else:
                saved[key] = part.save() if isinstance(part, Saveable) else part.tolist()
        return saved

    def load(self, saved: dict[str, Any]) -> None:
        for name, part in self._parts().items():
            key = self.STORED_UNDER.get(name, name)
            stored = saved if key is None else saved[key]
            if isinstance(part, Saveable):
                part.load(stored)
                continue
            values = np.array(stored, dtype=np.float64)
            values = values if part.size else values.reshape(part.shape)
            if values.shape != part.shape or not np.isfinite(values).all():
                raise ValueError(f"{name} must be finite numbers of shape {part.shape}")
            part[...] = values

    def copy(self) -> Self:
        """Give equal sums that can be folded into without changing these."""
        twin = object.__new__(type(self))
        attributes = vars(twin)
        attributes.update(vars(self))
        for name in self.SAVED:
            part = attributes[name]
            if part is not None:
                attributes[name] = part.copy()
        return twin

    def carry_on(self, earlier: Self) -> None:
        """Take over the sums of a part that had fewer arms. Added arms keep their fresh ones."""
        for name, part in self._parts().items():
            old = getattr(earlier, name)
            if isinstance(part, Saveable):
                part.carry_on(old)
            else:
                part[tuple(map(slice, old.shape))] = old

    def _parts(self) -> dict[str, Any]:
        parts = {name: getattr(self, name) for name in self.SAVED}
        return {name: part for name, part in parts.items() if part is not None}
