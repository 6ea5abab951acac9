"""A first config for an export, which `init` writes.

The export is read twice. An `Outline` of each source shows its fields, and a `Layout` says what
they mean. A `Survey` then counts its exposures and actions. The rest turns surveys into settings.
"""

from .drafting import Draft, draft_config
