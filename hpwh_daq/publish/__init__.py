"""Upload, MQTT, metrics and alerts."""
