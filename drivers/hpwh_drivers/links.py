"""Byte links to a serial port or a TCP server."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class SerialSettings:
    baud: int = 9600
    parity: Literal["none", "even", "odd"] = "none"
    stop_bits: int = 1


class Link(ABC):
    """Opens on first use and again after a failure. Every failure is a DeviceError."""

    port: str

    def configure(self, settings: SerialSettings) -> None:  # noqa: B027 (only serial has any)
        """Take on one device's line settings before talking to it."""

    @abstractmethod
    def write(self, data: bytes) -> None: ...

    @abstractmethod
    def read(self, timeout_s: float) -> bytes:
        """Whatever has arrived, waiting up to `timeout_s` for the first byte; b"" on silence."""

    @abstractmethod
    def close(self) -> None: ...


def link_to(port: str) -> Link:
    raise NotImplementedError
