"""Field monitoring of heat pump water heaters. docs/stability.md says what is public."""

__version__ = "0.1.0"
