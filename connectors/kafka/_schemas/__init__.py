"""Records in Confluent's wire format, and the registry that has their schemas."""

from .registry import Registry, RegistryDown, is_framed
