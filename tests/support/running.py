"""The real daemon and its commands inside the test's process, which saves their start-up time."""

import io
import logging
import sqlite3
import sys
from contextlib import ExitStack, closing, contextmanager, redirect_stderr, redirect_stdout
from unittest import mock

from streamcast.cli.main import main
from streamcast.daemon.daemon import Daemon
from streamcast.daemon.sites.rebuild import lease
from streamcast.demo.embedded_broker import HOST
from streamcast.settings.config import load_settings
from streamcast.store.journal import Journal
from streamcast.store.store import Store
from tests.support import farm
from tests.support.daemon import issue_time, readings, site, write_config
from tests.support.waiting import DEADLINE_SECONDS, wait_for


class Installation:
    """A settings file, its state, and a daemon that is started when asked. One site by default."""

    def __init__(self, directory, url, peer):
        self.directory, self.peer, self.daemon = directory, peer, None
        self.config = directory / "config.toml"
        self.database = directory / "state/streamcast.db"
        self._stack = ExitStack()
        self._table = {"clock": "event", "metrics": {"listen": f"{HOST}:0"}, "mqtt": {"url": url}}
        self.configure(sites=[site()])

    def configure(self, **keys):
        self._table |= keys
        write_config(self.config, self._table)

    def start(self, **keys):
        self.configure(**keys)
        self._stack.callback(sys.setswitchinterval, sys.getswitchinterval())
        self.daemon = self._stack.enter_context(Daemon(load_settings(self.config)))
        self.wait_for(lambda: self.daemon.snapshot().subscribed)

    def stop(self):
        self._stack.close()

    def restart(self, **keys):
        self.stop()
        self.start(**keys)

    def reload(self, **keys):
        self.configure(**keys)
        # Or a slow broker may get a test's next reading before the subscription to it.
        with mock.patch("streamcast.daemon.daemon._SUBSCRIBE_SECONDS", DEADLINE_SECONDS):
            return self.daemon.reload(lambda: load_settings(self.config))

    def run(self, *arguments, status=0):
        """A command's output, or its complaint."""
        out, root, ours = io.StringIO(), logging.getLogger(), logging.getLogger("streamcast")
        before = root.handlers[:], root.level, ours.level
        try:
            with redirect_stdout(out), redirect_stderr(io.StringIO()) as errors:
                assert main([*map(str, arguments), "--config", str(self.config)]) == status, (
                    errors.getvalue()
                )
        finally:
            root.handlers[:] = before[0]
            root.setLevel(before[1])
            ours.setLevel(before[2])
        return (errors if status else out).getvalue()

    def import_values(self, values, *flags, name="north", status=0, **times):
        path = self.directory / "history.csv"
        rows = [f"{r['timestamp']},{r['power_kw']}\n" for r in readings(values, **times)]
        path.write_text("timestamp,power_kw\n" + "".join(rows))
        return self.run("import", name, path, *flags, status=status)

    def feed(self, values, first, end, name="north"):
        """Gives the forecasts of those rows, once they are in the record."""
        seen = len(self.peer.forecasts(name))
        self.peer.publish(f"scada/{name}/power", *readings(values[:end])[first:])
        last = issue_time(end)
        self.wait_for(lambda: any(m["issued_at"] == last for m in self.peer.forecasts(name)[seen:]))
        end_seconds = farm.START + end * farm.STEP
        self.wait_for(lambda: (view := self.site(name).engine) and view.end == end_seconds)
        return self.peer.forecasts(name)[seen:]

    def site(self, name="north"):
        return next(each for each in self.daemon.snapshot().sites if each.id == name)

    def scores(self, name="north"):
        return self.wait_for(lambda: self.site(name).engine).total.table.tolist()

    def wait_for(self, condition):
        return wait_for(lambda: self.daemon.supervise() or condition(), lambda: self.site())

    def wait_for_rebuilds(self, count, name="north"):
        self.wait_for(lambda: self.site(name).rebuilds == count and not self.site(name).rebuild)

    def query(self, statement):
        with closing(sqlite3.connect(self.database)) as database, database:
            return database.execute(statement).fetchall()

    @contextmanager
    def rebuild_held_back(self, name="north"):
        """As a command holds it back, so that a test sees what answers meanwhile."""
        settings = load_settings(self.config)
        with Store(settings.state_dir, shared=True) as store:
            journal = Journal(store, name, settings.site(name))
            with lease(journal):
                yield journal
