"""The model's part of the store. All of it is a cache, which a rebuild can make again."""

from typing import NamedTuple

from streamcast.store.store import Store


class Checkpoint(NamedTuple):
    fingerprint: str
    position: int
    """The engine has been told every live event up to here."""
    arrays: bytes
    revision: int = 0
    """Of the history that it has learned."""


class Draft(NamedTuple):
    """A rebuild that is under way."""

    checkpoint: Checkpoint
    learned_until: int


class Checkpoints:
    """The daemon and a command may both write. Neither replaces a later revision's work."""

    def __init__(self, store: Store, site: str) -> None:
        self._store = store
        self._site = site

    def load(self) -> Checkpoint | None:
        rows = self._store.query(
            "SELECT fingerprint, position, arrays, revision FROM checkpoints WHERE site = ?",
            self._site,
        )
        return Checkpoint(*rows[0]) if rows else None

    def holds(self, fingerprint: str, revision: int) -> bool:
        query = "SELECT 1 FROM checkpoints WHERE (site, fingerprint, revision) = (?, ?, ?)"
        return bool(self._store.query(query, self._site, fingerprint, revision))

    def save(self, checkpoint: Checkpoint) -> None:
        fingerprint, position, arrays, revision = checkpoint
        with self._store.transaction(synced=False) as database:
            if not self._is_overtaken("checkpoints", revision):
                database.execute(
                    "INSERT OR REPLACE INTO checkpoints VALUES (?, ?, ?, ?, ?)",
                    (self._site, fingerprint, position, revision, arrays),
                )

    def drop(self) -> None:
        with self._store.transaction() as database:
            for table in ("checkpoints", "drafts"):
                database.execute(f"DELETE FROM {table} WHERE site = ?", (self._site,))

    def load_draft(self, fingerprint: str, revision: int) -> Draft | None:
        for position, arrays, learned_until in self._store.query(
            "SELECT position, arrays, learned_until FROM drafts "
            "WHERE (site, fingerprint, revision) = (?, ?, ?)",
            *(self._site, fingerprint, revision),
        ):
            return Draft(Checkpoint(fingerprint, position, arrays, revision), learned_until)
        return None

    def drafted_until(self, revision: int) -> int | None:
        query = "SELECT learned_until FROM drafts WHERE (site, revision) = (?, ?)"
        rows = self._store.query(query, self._site, revision)
        return rows[0][0] if rows else None

    def save_draft(self, draft: Draft) -> None:
        fingerprint, position, arrays, revision = draft.checkpoint
        with self._store.transaction(synced=False) as database:
            if not self._is_overtaken("drafts", revision):
                database.execute(
                    "INSERT OR REPLACE INTO drafts VALUES (?, ?, ?, ?, ?, ?)",
                    (self._site, fingerprint, position, revision, draft.learned_until, arrays),
                )

    def finish_draft(self, checkpoint: Checkpoint) -> None:
        with self._store.transaction(synced=False) as database:
            self.save(checkpoint)
            database.execute(
                "DELETE FROM drafts WHERE site = ? AND revision <= ?",
                (self._site, checkpoint.revision),
            )

    def _is_overtaken(self, table: str, revision: int) -> bool:
        query = f"SELECT 1 FROM {table} WHERE site = ? AND revision > ?"
        return bool(self._store.query(query, self._site, revision))
