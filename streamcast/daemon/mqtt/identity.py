"""The daemon as the broker knows it."""

import json
import secrets
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from streamcast import __version__
from streamcast.settings.config import Settings
from streamcast.store.store import Store, StoreError

_OWNER = "link"


@dataclass(frozen=True, slots=True)
class Identity:
    client_id: str
    status_topic: str
    sites: Sequence[str]
    clock: str
    filters: Sequence[str]
    former_filters: Sequence[str]
    """Of earlier settings. The broker keeps subscriptions until it is told otherwise."""
    former_status_topic: str | None
    """Left alone once its site is gone, because that may have moved to another process."""
    expects_session: bool = False
    """This broker has accepted this client id before, and so should remember it."""
    note_session: Callable[[], object] = field(default=lambda: None, compare=False)
    """Makes `expects_session` true at later starts."""

    def status(self, status: str) -> str:
        return json.dumps(
            {"status": status, "version": __version__, "clock": self.clock, "sites": self.sites}
        )


def load_identity(settings: Settings, filters: Sequence[str], store: Store) -> Identity:
    """The default client id belongs to the state, as the session's unacknowledged readings do."""
    notes = {name: value.decode(errors="replace") for name, value in store.notes(_OWNER).items()}
    own_id = notes.get("client_id") or f"streamcast{secrets.token_hex(6)}"
    known_filters = {*notes.get("filters", "").split("\0"), *filters} - {""}
    former_status_topic = notes.get("status_topic", settings.status_topic)
    sites = [site.id for site in settings.sites]
    is_renamed = (
        former_status_topic != settings.status_topic and former_status_topic.split("/")[-2] in sites
    )
    client_id = settings.mqtt.client_id or own_id
    session = f"{client_id} at {settings.mqtt.address}"
    # Format 1 has no note of the session, though it had one.
    known_session = notes.get("session", session if notes else "")
    now = {
        "session": known_session,
        "client_id": own_id,
        "filters": "\0".join(sorted(known_filters)),
        "status_topic": settings.status_topic,
    }
    if now != notes:
        store.change_notes(_OWNER, {name: value.encode() for name, value in now.items()})

    def note_session() -> None:
        with suppress(StoreError):  # which the store counts and logs
            store.change_notes(_OWNER, {"session": session.encode()})

    return Identity(
        client_id=client_id,
        status_topic=settings.status_topic,
        sites=sites,
        clock=settings.clock,
        filters=filters,
        former_filters=sorted(known_filters.difference(filters)),
        former_status_topic=former_status_topic if is_renamed else None,
        expects_session=known_session == session,
        note_session=note_session,
    )
