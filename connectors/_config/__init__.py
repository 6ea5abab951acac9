"""The config of `run`, `serve` and `analyze`, read and checked."""

from .loading import (
    JOIN_SETTINGS,
    Config,
    ConfigSource,
    ExperimentSettings,
    WrittenConfig,
    check_sources,
    load_config,
    table,
)
from .overrides import Overrides
from .presets import PRESETS, preset_for
from .settings import Connection, HttpSettings, KafkaSettings, check_token, check_topic
from .watching import ConfigWatch
