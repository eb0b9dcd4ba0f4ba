"""What the user asks for: the TOML file, analyses and sources."""

from monitor.config.file import BedConfig, Config, load_config

__all__ = ["BedConfig", "Config", "load_config"]
