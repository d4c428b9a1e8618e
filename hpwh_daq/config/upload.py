"""The `[upload]` section."""

import re
from typing import Annotated

from pydantic import Field, field_validator

from hpwh_daq.config.secrets import variable_for
from hpwh_daq.config.section import Seconds, Section


class Upload(Section):
    url: str
    interval: Annotated[Seconds, Field(ge=5, le=86_400)] = 1800.0

    @field_validator("url")
    @classmethod
    def _without_password(cls, url: str) -> str:
        if not url.startswith(("postgresql://", "postgres://")):
            raise ValueError('write it as "postgresql://user@host/database"')
        if re.search(r"://[^/]*:.*@|password=", url):
            raise ValueError(
                f"take the password out, and put it in {variable_for('upload-password')}"
            )
        return url
