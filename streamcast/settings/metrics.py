"""The [metrics] table: the HTTP server that gives the metrics, the API and the page."""

import re
from pathlib import Path
from typing import Literal, Self

from pydantic import SecretStr, field_validator, model_validator

from streamcast.errors import InputError
from streamcast.section import Section, read_secret

Detail = Literal["full", "summary"]

_LISTEN = re.compile(r"(\[[0-9a-fA-F:.]+\]|[\w.-]+):(\d{1,5})", re.ASCII)
_HOST = re.compile(r"[\w.-]+|\[[0-9a-f:.]+\]", re.ASCII)
_TOKEN = re.compile(r"[!-~]+")
_TOKEN_RULE = "must be one word of ASCII letters, digits or signs, as from `openssl rand -hex 24`"


class MetricsSettings(Section):
    listen: str = "127.0.0.1:9464"
    """The address of the metrics, the health checks, the API and the page."""
    detail: Detail = "full"
    """With "summary", each site exports about 20 series, not 300. Use it from 100 sites on."""
    token: SecretStr | None = None
    """If set, every request but a health check must give this secret."""
    token_file: Path | None = None
    """A file that holds the token instead. It is read again for each request."""
    hosts: tuple[str, ...] = ()
    """Without a token: the host names that are answered besides localhost, such as a proxy's."""

    @property
    def address(self) -> tuple[str, int]:
        host, _, port = self.listen.rpartition(":")
        return host, int(port)

    def read_token(self) -> str | None:
        """None if no token is asked for."""
        if self.token_file is None:
            return self.token.get_secret_value() if self.token else None
        token = read_secret(self.token_file, "metrics.token_file").strip()
        if not _TOKEN.fullmatch(token):
            raise InputError(f"metrics.token_file: the text in the file {_TOKEN_RULE}")
        return token

    @field_validator("listen")
    @classmethod
    def _check_listen(cls, listen: str) -> str:
        match = _LISTEN.fullmatch(listen)
        if not match or int(match[2]) > 65535:
            raise ValueError(f'must be a host and a port, like "127.0.0.1:9464", not {listen!r}')
        return listen

    @field_validator("hosts")
    @classmethod
    def _check_hosts(cls, hosts: tuple[str, ...]) -> tuple[str, ...]:
        for host in hosts:
            if not _HOST.fullmatch(host.lower()):
                raise ValueError(f'give each name alone, like "wind.example.com", not {host!r}')
        return tuple(host.lower().rstrip(".") for host in hosts)

    @field_validator("token")
    @classmethod
    def _check_token(cls, token: SecretStr | None) -> SecretStr | None:
        if token is not None and not _TOKEN.fullmatch(token.get_secret_value()):
            raise ValueError(_TOKEN_RULE)
        return token

    @model_validator(mode="after")
    def _check_one_token(self) -> Self:
        if self.token and self.token_file:
            raise ValueError("give token or token_file, not both")
        return self
