"""The config of `run` and `serve`, read and checked."""

from .loading import Config, ConfigSource, ExperimentSettings, check_sources, load_config, table
from .presets import PRESETS, preset_for
from .settings import Connection, HttpSettings, KafkaSettings, check_token, check_topic
from .watching import ConfigWatch
