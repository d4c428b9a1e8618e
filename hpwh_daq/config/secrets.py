"""Passwords and tokens, which never stand in the site file."""

import os
from pathlib import Path

from hpwh_daq.errors import Failure


def variable_for(name: str) -> str:
    return f"HPWH_DAQ_{name.upper().replace('-', '_')}"


def secret(name: str) -> str | None:
    """For "mqtt-password": $HPWH_DAQ_MQTT_PASSWORD, else the systemd credential of that name."""
    if value := os.environ.get(variable_for(name)):
        return value
    folder = os.environ.get("CREDENTIALS_DIRECTORY")
    if not folder or not (path := Path(folder, name)).exists():
        return None
    try:
        return path.read_text(encoding="utf-8").strip() or None
    except (OSError, UnicodeDecodeError):
        # Without the cause, which could quote the secret.
        raise Failure(f"The credential {path} cannot be read as text.") from None
