"""How sums are saved and loaded."""

from typing import Any, ClassVar, Self

import numpy as np


class Saveable:
    """A part of the state. SAVED names its arrays and sub-parts, which are the stored format."""

    SAVED: ClassVar[tuple[str, ...]] = ()

    def save(self) -> dict[str, Any]:
        parts = {name: getattr(self, name) for name in self.SAVED}
        return {
            name: part.save() if isinstance(part, Saveable) else part.tolist()
            for name, part in parts.items()
            if part is not None
        }

    def carry_on(self, earlier: Self) -> None:
        """Take over the sums of a part that had fewer arms. Added arms keep their fresh ones."""
        for name in self.SAVED:
            part, old = getattr(self, name), getattr(earlier, name)
            if isinstance(part, Saveable):
                part.carry_on(old)
            elif part is not None:
                part[tuple(map(slice, old.shape))] = old

    def load(self, saved: dict[str, Any]) -> None:
        for name in self.SAVED:
            part = getattr(self, name)
            if isinstance(part, Saveable):
                part.load(saved[name])
            elif part is not None:
                values = np.array(saved[name], dtype=np.float64)
                values = values if part.size else values.reshape(part.shape)
                if values.shape != part.shape or not np.isfinite(values).all():
                    raise ValueError(f"{name} must be finite numbers of shape {part.shape}")
                part[...] = values
