"""Who may see the page: the Host header and the token."""

import hmac
import ipaddress
import re
import socket
from collections.abc import Sequence
from dataclasses import dataclass

from hpwh_daq.config.secrets import variable_for
from hpwh_daq.errors import UsageError

_SHORTEST_TOKEN = 16


def _address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address("127.0.0.1" if host == "localhost" else host)
    except ValueError:
        return None


@dataclass(frozen=True)
class Access:
    host: str = "127.0.0.1"  # that the server listens on
    token: str | None = None
    names: Sequence[str] = ()  # further names by which it is reached

    def __post_init__(self) -> None:
        if _address(self.host) is None:
            raise UsageError(f"--host: '{self.host}' is not an IP address. For all, write 0.0.0.0.")
        if self.token is None and not self._is_local:
            raise UsageError(
                f"Serving on {self.host} needs a token, since it shows when a family is at home. "
                f"Set {variable_for('web-token')} to one from `openssl rand -hex 16`."
            )
        if self.token is not None and len(self.token) < _SHORTEST_TOKEN:
            raise UsageError(
                f"The web token is too easy to guess: use {_SHORTEST_TOKEN} characters."
            )

    @property
    def _is_local(self) -> bool:
        address = _address(self.host)
        return address is not None and address.is_loopback

    def knows_host(self, header: str) -> bool:
        """Refusing other names keeps a web site from pointing its own at this address."""
        match = re.fullmatch(r"(?:\[([^\]]+)\]|([^:]+))(?::\d{1,5})?", header.lower())
        if not match:
            return False
        name, listening = match[1] or match[2], _address(self.host)
        if address := _address(name):
            anywhere = listening is not None and listening.is_unspecified
            if anywhere or address == listening or address.is_loopback:
                return True
        own = [] if self._is_local else [socket.gethostname(), f"{socket.gethostname()}.local"]
        return name in (known.lower() for known in (*self.names, *own))

    def admits(self, offered: str | None) -> bool:
        if self.token is None:
            return True
        return hmac.compare_digest((offered or "").encode(errors="replace"), self.token.encode())
