"""A number that was written as several fields, such as Protobuf's `Money`."""

from typing import Self

from streaming_ci._base.paths import Record


class Quantity(float):
    """Reads as its value, while a dotted path still reaches its `fields`."""

    fields: Record
    currency: str | None

    @classmethod
    def of(cls, value: float, fields: Record, currency: str | None = None) -> Self:
        quantity = cls(value)
        quantity.fields = fields
        quantity.currency = currency
        return quantity
