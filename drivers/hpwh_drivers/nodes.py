"""Why a file under /dev would not open, in terms of a Raspberry Pi's set-up."""

from hpwh_drivers.contract import DeviceError


def enabling(line: str) -> str:
    return f"add '{line}' to /boot/firmware/config.txt and reboot"


def node_error(error: OSError, node: str, group: str, if_missing: str) -> DeviceError:
    if isinstance(error, FileNotFoundError):
        return DeviceError(f"{node} does not exist: {if_missing}")
    if isinstance(error, PermissionError):
        return DeviceError(
            f"no permission to use {node}: run 'sudo usermod -aG {group} USER' and log in again"
        )
    return DeviceError(f"{node} failed: {error.strerror or error}")
