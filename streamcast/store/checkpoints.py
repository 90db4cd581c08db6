"""The model's part of the store: a cache, which a rebuild can make again.

A checkpoint is plain arrays, so that stored state never runs code.
"""

import io
import json
from dataclasses import asdict, replace
from math import prod
from typing import Any, NamedTuple

import numpy as np

from streamcast.engine.forecast import (
    Forecast,
    Newest,
    Period,
    Potential,
    Ramps,
    Reason,
    Status,
    StormWarning,
)
from streamcast.models.interface import LEVELS
from streamcast.stateful import State
from streamcast.store.store import SiteWriter

_NOT_KEPT: dict[str, Any] = {
    "blocks": (),
    "drafts": (),
    "outcomes": (),
    "prices": (),
}
_FORECAST, _LAYOUT, _BYTES = "<latest forecast>", "<layout>", "<bytes>"
_COLUMNS = "fingerprint, position, arrays, revision"
_FITS = "(site, fingerprint, revision) = (:site, :fingerprint, :revision)"


class Checkpoint(NamedTuple):
    fingerprint: str
    position: int
    """The engine has been told every live event up to here."""
    arrays: bytes
    revision: int = 0
    """Of the history that it has learned."""
    learned_until: int = 0
    """Only of an unfinished rebuild: how far into the history it has come."""


class Checkpoints(SiteWriter):
    """The daemon and a command may both write. Neither replaces a later revision's work.

    An unfinished rebuild is kept apart from the model in use, in the table `drafts`.
    """

    def load(self) -> Checkpoint | None:
        rows = self.query(f"SELECT {_COLUMNS} FROM checkpoints WHERE site = :site")
        return Checkpoint(*rows[0]) if rows else None

    def holds(self, fingerprint: str, revision: int) -> bool:
        query = f"SELECT 1 FROM checkpoints WHERE {_FITS}"
        return bool(self.query(query, fingerprint=fingerprint, revision=revision))

    def save(self, checkpoint: Checkpoint) -> None:
        """It takes the place of any unfinished rebuild that it has caught up with."""
        with self.store.transaction(synced=False):
            self._save("checkpoints", ":arrays", checkpoint)
            query = "DELETE FROM drafts WHERE site = :site AND revision <= :revision"
            self.write(query, revision=checkpoint.revision)

    def drop(self) -> None:
        with self.store.transaction():
            self.write("DELETE FROM checkpoints WHERE site = :site")
            self.write("DELETE FROM drafts WHERE site = :site")

    def load_unfinished(self, fingerprint: str, revision: int) -> Checkpoint | None:
        query = f"SELECT {_COLUMNS}, learned_until FROM drafts WHERE {_FITS}"
        rows = self.query(query, fingerprint=fingerprint, revision=revision)
        return Checkpoint(*rows[0]) if rows else None

    def save_unfinished(self, checkpoint: Checkpoint) -> None:
        with self.store.transaction(synced=False):
            self._save("drafts", ":learned_until, :arrays", checkpoint)

    def rebuilt_until(self, revision: int) -> int:
        """How far an unfinished rebuild has come, or zero."""
        query = "SELECT learned_until FROM drafts WHERE (site, revision) = (:site, :revision)"
        return self.value(query, revision=revision) or 0

    def _save(self, table: str, last_values: str, checkpoint: Checkpoint) -> None:
        later = f"SELECT 1 FROM {table} WHERE site = :site AND revision > :revision"
        if not self.query(later, revision=checkpoint.revision):
            values = f":site, :fingerprint, :position, :revision, {last_values}"
            self.write(f"INSERT OR REPLACE INTO {table} VALUES ({values})", **checkpoint._asdict())


def encode_checkpoint(state: State, latest: Forecast | None) -> bytes:
    """The hundreds of arrays share one member of the archive, which loads twenty times faster."""
    forecast = json.dumps(latest and asdict(replace(latest, **_NOT_KEPT)), default=_plain)
    # An array's order in memory decides how its products are rounded, so that is kept too.
    layout = [
        (name, array.dtype.str, array.shape, "F" if np.isfortran(array) else "C")
        for name, array in state.items()
    ]
    members = {
        _FORECAST: np.array(forecast.encode()),
        _LAYOUT: np.array(json.dumps(layout).encode()),
        _BYTES: np.frombuffer(b"".join(array.tobytes("A") for array in state.values()), np.uint8),
    }
    file = io.BytesIO()
    np.savez(file, allow_pickle=False, **members)
    return file.getvalue()


def decode_checkpoint(content: bytes) -> tuple[State, Forecast | None]:
    """Raises ValueError if the content is damaged, which the archive's checksums show."""
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            state = {name: archive[name] for name in archive.files}
        body = json.loads(state.pop(_FORECAST).item())
        if _LAYOUT in state:  # Format 1 has a member for each array.
            state = _unpacked(json.loads(state[_LAYOUT].item()), state[_BYTES].tobytes())
        return state, body and _forecast(body)
    except Exception as error:  # zipfile and numpy have a dozen ways to say that bytes are wrong
        raise ValueError(error) from None


def _unpacked(layout: list[tuple[str, str, list[int], Any]], content: bytes) -> State:
    state, offset = {}, 0
    for name, dtype, shape, order in layout:
        state[name] = np.frombuffer(content, dtype, prod(shape), offset).reshape(shape, order=order)
        offset += state[name].nbytes
    return state


def _forecast(body: dict[str, Any]) -> Forecast:
    body |= {
        "status": Status(body["status"]),
        "mean": np.array(body["mean"]),
        "quantiles": np.array(body["quantiles"]).reshape(-1, len(LEVELS)),
        "reasons": tuple(map(Reason, body["reasons"])),
        "inputs": tuple(body["inputs"]),
        "weather": tuple(map(tuple, body.get("weather", ()))),
        "ramps": body["ramps"] and Ramps(**body["ramps"]),
        "newest": body.get("newest") and Newest(*body["newest"]),
        "potential": body.get("potential")
        and Potential(**{name: np.array(row) for name, row in body["potential"].items()}),
        "missing": tuple(body.get("missing", ())),
        "dependence": tuple(body.get("dependence", ())),
        "edges": np.array(body.get("edges", ()), np.int64),
        "warnings": tuple(StormWarning(*each) for each in body.get("warnings", ())),
        "provider_gaps": tuple(Period(*each) for each in body.get("provider_gaps", ())),
        "weather_gaps": tuple(Period(*each) for each in body.get("weather_gaps", ())),
        "providers": {name: np.array(kw) for name, kw in body.get("providers", {}).items()},
    } | _NOT_KEPT
    return Forecast(**body)


def _plain(value: Any) -> Any:
    """A numpy array or scalar as Python's own."""
    return value.tolist()
