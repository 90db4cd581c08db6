"""The [mqtt] table."""

import re
import ssl
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, Self
from urllib.parse import unquote, urlsplit

from pydantic import ConfigDict, Field, SecretStr, field_validator, model_validator

from streamcast.errors import InputError
from streamcast.section import Duration, Section, read_secret
from streamcast.times import HOUR, WEEK

_DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}
_PLAIN_TOPIC = re.compile(r"[^$+#\x00-\x1f\x7f][^+#\x00-\x1f\x7f]{0,199}")


@dataclass(frozen=True, slots=True)
class Address:
    """A broker's URL without the login, and so safe to show."""

    scheme: str
    host: str
    port: int
    path: str

    @property
    def is_tls(self) -> bool:
        return self.scheme in ("mqtts", "wss")

    @property
    def is_websocket(self) -> bool:
        return self.scheme in ("ws", "wss")

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.scheme}://{host}:{self.port}"


class MqttSettings(Section):
    model_config = ConfigDict(coerce_numbers_to_str=True)

    url: SecretStr = SecretStr("mqtt://127.0.0.1:1883")
    """The broker, as mqtt://, mqtts:// (TLS), ws:// or wss://. It may hold `user:password@`."""
    protocol: Literal["auto", "5", "3.1.1"] = "auto"
    """The MQTT version. "auto" tries "5" and then "3.1.1"."""
    username: str | None = None
    """The user to log in as."""
    password: SecretStr | None = None
    """That user's password."""
    password_file: Path | None = Field(None, repr=False)
    """A file that holds the password instead. It is read again for each connection."""
    ca_file: Path | None = None
    """The certificate of a private CA, in PEM, trusted in place of the system's."""
    cert_file: Path | None = None
    """A client certificate, in PEM."""
    key_file: Path | None = Field(None, repr=False)
    """The unencrypted key of that certificate, unless `cert_file` holds it too."""
    client_id: str | None = Field(None, min_length=1, max_length=200)
    """The MQTT client id. By default a random one, which is kept in `state_dir`."""
    keepalive_seconds: Duration = Field(30, alias="keepalive", ge=1, le=HOUR)
    """streamcast reconnects if the broker is silent for twice this time."""
    session_expiry_seconds: Duration = Field(WEEK, alias="session_expiry", ge=1, lt=2**32)
    """How long an MQTT 5 broker is asked to queue readings while the daemon is down."""
    topic_prefix: str = "streamcast"
    """The start of every topic that the daemon publishes to."""
    read_back: bool = True
    """Over MQTT 3.1.1 a broker refuses a message silently, so streamcast listens for its own.

    Turn this off only if the user cannot be allowed to read the topics that it writes.
    """

    @property
    def address(self) -> Address:
        # Nothing of a bad URL is repeated: a stray character can put the password anywhere in it.
        advice = "write it like mqtt://host:1883, and percent-encode a password within it"
        try:
            url = urlsplit(self.url.get_secret_value().strip())
            port = url.port
            (url.hostname or "").encode("idna")
        except ValueError:
            raise InputError(f"url has a bad host or port; {advice}") from None
        if url.scheme not in _DEFAULT_PORTS:
            raise InputError("url must start with mqtt://, mqtts://, ws:// or wss://")
        if not url.hostname or port == 0 or "@" in url.path + url.query + url.fragment:
            raise InputError(f"url has a bad host or port; {advice}")
        path = (url.path or "/mqtt") + (f"?{url.query}" if url.query else "")
        return Address(url.scheme, url.hostname, port or _DEFAULT_PORTS[url.scheme], path)

    def check_files(self) -> None:
        """Not part of validation: a command that does not connect may have no right to them."""
        self.login()
        if self.address.is_tls:
            self.tls_context()

    def login(self) -> tuple[str | None, str | None]:
        """The user and the password. The keys of their own come before those in the URL."""
        url = urlsplit(self.url.get_secret_value().strip())
        username = self.username or (unquote(url.username) if url.username else None)
        if self.password_file:
            return username, read_secret(self.password_file, "mqtt.password_file")
        if self.password:
            return username, self.password.get_secret_value()
        return username, unquote(url.password) if url.password else None

    def tls_context(self) -> ssl.SSLContext:
        """Verifies the broker's certificate and name. No error shows a path: it may be a key."""
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
        except (OSError, ValueError) as error:
            raise InputError(f"mqtt.ca_file: cannot load it: {error.args[-1]}") from None
        # Python 3.13 would refuse a CA without a key usage, which is how Mosquitto's manual makes
        # one. The chain, the dates and the host name are verified all the same.
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        try:
            if self.cert_file:
                # Without a password of its own, OpenSSL would ask for one on the terminal.
                context.load_cert_chain(self.cert_file, self.key_file, password="")
        except (OSError, ValueError) as error:
            raise InputError(
                "mqtt.cert_file and key_file must be the paths of a PEM certificate and of its "
                f"unencrypted key; cannot load them: {error.args[-1]}"
            ) from None
        return context

    @field_validator("protocol", mode="before")
    @classmethod
    def _accept_a_bare_five(cls, protocol: object) -> object:
        return "5" if protocol in (5, "5.0") else protocol

    @field_validator("topic_prefix")
    @classmethod
    def _check_prefix(cls, prefix: str) -> str:
        if not _PLAIN_TOPIC.fullmatch(prefix) or prefix.endswith("/"):
            raise ValueError("must be a topic without + or #, a leading $ or a trailing /")
        return prefix

    @model_validator(mode="after")
    def _check_login_and_tls(self) -> Self:
        is_tls = self.address.is_tls
        if self.password and self.password_file:
            raise ValueError("give password or password_file, not both")
        url = urlsplit(self.url.get_secret_value().strip())
        has_password = self.password or self.password_file or url.password
        if has_password and not (self.username or url.username):
            raise ValueError("a password needs a username")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")
        if (self.ca_file or self.cert_file) and not is_tls:
            raise ValueError("ca_file and cert_file need a url that starts with mqtts:// or wss://")
        return self
