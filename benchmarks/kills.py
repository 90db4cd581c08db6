"""Kills the daemon and its commands at random moments, and checks that nothing is lost.

North has every input, and must equal an undisturbed run. South's history is imported and forgotten,
and its model is changed by reloads, so it is often being rebuilt. Its record must hold just what
was published. One kill in ten falls in a migration. After another one in ten a backup is restored,
and no block may then be fixed anew. Each takes a second or two.
"""

import json
import lzma
import random
import shutil
import signal
import sqlite3
import sys
import tempfile
import time
from collections import Counter
from contextlib import closing
from itertools import pairwise, zip_longest
from pathlib import Path

import numpy as np

from benchmarks.forked import Command
from benchmarks.rig import arguments, power_kw, rig
from streamcast.demo.replay import script, topics_of
from streamcast.engine.scores import ErrorSums
from streamcast.engine.site import SiteEngine
from streamcast.settings.config import SiteSettings, load_settings
from streamcast.store.archive import Archive
from streamcast.store.history import history
from streamcast.store.journal import JournalReader
from streamcast.store.scores import Sums
from streamcast.store.store import FOREVER
from streamcast.times import DAY, HOUR, format_time
from tests.end_to_end.test_released_states import KILLED_SITE, sample_path
from tests.support import farm, plant
from tests.support.daemon import TOPIC, issue_time, readings, site, write_config

DAYS_PER_KILL = 0.5
SOUTH_STEPS_PER_KILL = 6
IMPORTED_STEPS = 10 * farm.STEPS_PER_DAY
IMPORT_START = farm.START - IMPORTED_STEPS * farm.STEP
KINDS = ("flow", "flow", "flow", "start", "reload", "rebuild", "import", "import", "forget")
NEWS = "events WHERE kind != 'issue'"
"""Issues are pruned with each checkpoint, whose moments are chance."""
RESTORED_SITE = site(
    step="1h",
    horizon="39h",
    max_jump="2d",  # or a lone reading after the gap that a restore leaves waits for another
    schedules=[
        {"id": "intraday", "interval": "1h", "notice": "3h"},
        {"id": "day-ahead", "interval": "1h", "gate": "09:00"},
    ],
)


class Trial:
    def __init__(self, daemon, peer):
        self.daemon, self.peer, self.chance = daemon, peer, random.Random(0)
        self.faults, self.landed = Counter(), Counter()
        self._log, self._scored = daemon.config.with_suffix(".log"), {}
        self._file = daemon.config.with_name("south.csv")
        rows = readings(power_kw(IMPORTED_STEPS), start=IMPORT_START)
        lines = [f"{row['timestamp']},{row['power_kw']}\n" for row in rows]
        self._file.write_text("timestamp,power_kw\n" + "".join(lines))

    def run(self, *words):
        return Command(self._log, *words, "--config", self.daemon.config)

    def query(self, statement):
        return Archive(self.daemon.state_dir / "streamcast.db").query(statement)

    def start(self):
        self.daemon.process = self.run("run")

    def disturb(self, kind):
        """Begin something, and kill it or the daemon or both on the way."""
        victims = [self.daemon.process]
        if kind in ("reload", "rebuild"):
            south = site("south", seed=self.chance.randrange(1000))
            self.daemon.configure(sites=[plant.SITE, south])
            self.daemon.process.send_signal(signal.SIGHUP)
        elif kind in ("import", "forget"):
            period = ["--from", format_time(IMPORT_START), "--to", format_time(farm.START - DAY)]
            words = [self._file, "--replace", "--overwrite"] if kind == "import" else period
            command = self.run(kind, "south", *words)
            victims = self.chance.choice([[command], [command, *victims]])
        longest_seconds = {"flow": 0.1, "reload": 0.3, "forget": 0.3}.get(kind, 1)
        time.sleep(self.chance.uniform(0, longest_seconds))
        self.landed[kind if victims[0].poll() is None else f"just after {kind}"] += 1
        self.faults["processes that failed by themselves"] += any(v.poll() for v in victims)
        for victim in victims:
            victim.kill()
            victim.wait()
        self._check_between_kills()
        if self.daemon.process in victims:
            self.start()

    def _check_between_kills(self):
        ((imported,),) = self.query("SELECT count(*) FROM events WHERE imported")
        whole = (0, farm.STEPS_PER_DAY, IMPORTED_STEPS)
        self.faults["imports or forgets that were half done"] += imported not in whole
        for name, sums in self.query(
            "SELECT site, total_sums FROM records WHERE total_sums NOTNULL"
        ):
            scored = Sums.decode(sums).errors[:, 0].sum()
            self.faults["counters that fell"] += scored < self._scored.get(name, 0)
            self._scored[name] = scored


def run(kills, disturbed):
    """North's forecasts as they arrived, its stored events and its scores; and the trial."""
    series, north = plant.series(min(56, kills * DAYS_PER_KILL)), SiteSettings(**plant.SITE)
    lines = list(script(series, topics_of(north, series), north))
    values = power_kw((kills + 1) * SOUTH_STEPS_PER_KILL)
    south = np.array_split(readings(values), kills + 1)
    with rig(sites=[plant.SITE, site("south")], forecast_retention="400d") as (daemon, peer):
        trial = Trial(daemon, peer)
        trial.start()
        daemon.wait_for(lambda: daemon.get("/readyz")[0] == 200)
        for kill in range(kills):
            kind = trial.chance.choice(KINDS)
            sent = kill * len(lines) // kills
            if kind != "start":
                wait_until_caught_up(daemon, peer, lines[sent].time - 2 * north.step_seconds)
            for line in lines[sent : (kill + 1) * len(lines) // kills]:
                peer.send(line.topic, line.payload)
            if disturbed:
                peer.publish("scada/south/power", *south[kill])
                trial.disturb(kind)
        peer.wait_for_forecast(issued_at=issue_time(len(series.values)))
        if disturbed:
            check_south(trial, values, south[-1])
        daemon.stop()
        trial.faults["tracebacks"] += daemon.log().count("Traceback")
        events = trial.query(f"SELECT body FROM {NEWS} AND site = 'north' ORDER BY position")
        ((sums,),) = trial.query("SELECT total_sums FROM records WHERE site = 'north'")
        return peer.forecasts(), events, Sums.decode(sums).errors, trial


def wait_until_caught_up(daemon, peer, until):
    """Or most kills would fall in the start."""
    daemon.wait_for(lambda: daemon.metric("scored_forecasts_total", site="north") is not None)
    if until > farm.START:
        daemon.wait_for(
            lambda: any(m["issued_at"] >= format_time(until) for m in peer.forecasts()[-9:])
        )


def check_south(trial, values, last_readings):
    daemon, peer, faults = trial.daemon, trial.peer, trial.faults
    peer.wait_for_forecast("south", issued_at=issue_time(len(values) - len(last_readings)))
    # A daemon that is still starting shows no rebuild either.
    daemon.wait_for(lambda: daemon.metric("measured_power_watts", site="south") is not None)
    daemon.wait_for(lambda: daemon.metric("rebuild_progress_ratio") is None)
    peer.publish("scada/south/power", *last_readings)
    last = peer.wait_for_forecast("south", issued_at=issue_time(len(values)))
    daemon.stop()
    stored = trial.query(
        f"SELECT body FROM {NEWS} AND site = 'south' AND NOT imported ORDER BY position"
    )
    live = [json.loads(body).get("value", np.nan) for (body,) in stored]
    faults["south's readings that were lost"] += not np.array_equal(live, values, equal_nan=True)

    archive = Archive(daemon.state_dir / "streamcast.db")
    recorded, arrived = list(archive.messages("south", None, None)), {}
    for message in peer.forecasts("south"):
        arrived.setdefault(message["issued_at"], []).append(message)
    faults["forecasts missing from the record"] += len(values) - len(recorded)
    faults["recorded forecasts that never arrived"] += sum(
        message not in arrived.get(message["issued_at"], ()) for message in recorded
    )
    stood_in = sum("rebuilding" in message["reasons"] for message in recorded)
    print(f"south: {len(recorded):,} forecasts, {stood_in:,} of them during a rebuild")
    settings = load_settings(daemon.config).site("south")
    misses = [
        abs(message["points"][0]["mean"] - outcome["newest"]["value"]) / settings.capacity
        for message, outcome in pairwise(recorded)
        if all(each["newest"] and each["newest"]["sound"] for each in (message, outcome))
    ]
    ((sums,),) = trial.query("SELECT total_sums FROM records WHERE site = 'south'")
    errors = ErrorSums(Sums.decode(sums).errors)
    faults["south's scores that differ from its messages'"] += not np.allclose(
        [errors.count[0], errors.absolute[0]], [len(misses), sum(misses)]
    )
    engine = SiteEngine(settings)
    for event in history(JournalReader(archive, "south", settings), FOREVER, since=0):
        expected = engine.apply(event)
    faults["rebuilt models that differ from a backtest"] += (
        expected.message("south", settings) != last
    )


def kill_migrations(kills, directory, trial):
    """`report` opens a state as the daemon does, and is done as soon as it has migrated."""
    config = write_config(directory / "migrated.toml", {"sites": [KILLED_SITE]})
    state, sample = directory / "state", lzma.decompress(sample_path("1-killed").read_bytes())

    def migrate(kill_after_seconds):
        shutil.rmtree(state, ignore_errors=True)
        state.mkdir()
        (state / "streamcast.db").write_bytes(sample)
        words = (directory / "migration.log", "report", "north", "--config", config)
        if kill_after_seconds is not None:
            command = Command(*words)
            time.sleep(kill_after_seconds)
            trial.landed["migration" if command.poll() is None else "just after migration"] += 1
            command.kill()
            command.wait()
        began = time.monotonic()
        status = Command(*words).wait()
        with closing(sqlite3.connect(state / "streamcast.db")) as database:
            database.execute("DELETE FROM notes WHERE owner = 'state'")  # its id is random
            return time.monotonic() - began, (status, *database.iterdump())

    seconds, expected = min(migrate(None) for _ in range(3))
    for _ in range(kills):
        content = migrate(trial.chance.uniform(0, seconds))[1]
        trial.faults["migrations that differ"] += content != expected or expected[0] != 0


def kill_and_restore(kills, trial):
    """The readings since the backup are lost, so the restored daemon would fix other values."""
    chance, faults, sent = trial.chance, trial.faults, 0
    messages = readings(np.nan_to_num(power_kw(24 * kills + 1)), step=HOUR)
    with rig(sites=[RESTORED_SITE]) as (daemon, peer):
        log, backup = daemon.config.with_suffix(".log"), daemon.config.with_name("backup.db")

        def feed(hours, is_awaited=True):
            nonlocal sent
            peer.publish(TOPIC, *messages[sent : sent + hours])
            sent += hours
            if is_awaited:
                peer.wait_for_forecast(issued_at=format_time(farm.START + sent * HOUR))

        def start():
            daemon.process = Command(log, "run", "--config", daemon.config)
            daemon.wait_for(lambda: daemon.get("/readyz")[0] == 200)

        start()
        for _ in range(kills):
            feed(chance.randint(1, 6))
            faults["backups that failed"] += Command(
                log, "backup", backup, "--config", daemon.config
            ).wait()
            feed(chance.randint(1, 12))
            feed(chance.randint(1, 6), is_awaited=False)
            time.sleep(chance.uniform(0, 0.1))
            daemon.kill()
            for path in daemon.state_dir.glob("streamcast.db*"):
                path.unlink()
            shutil.copy(backup, daemon.state_dir / "streamcast.db")
            trial.landed["restore"] += 1
            start()
        feed(1)
        daemon.stop()
        faults["tracebacks"] += daemon.log().count("Traceback")
        for schedule in RESTORED_SITE["schedules"]:
            arrived, blocks = peer.messages(f"streamcast/north/schedule/{schedule['id']}"), {}
            faults["blocks that were fixed anew after a restore"] += sum(
                blocks.setdefault(point["start"], point) != point
                for message in arrived
                for point in message["points"]
            )
            print(f"restores: {len(blocks):,} blocks of the {schedule['id']} schedule")


def main():
    kills = arguments(__doc__, 1000, "kills").parse_args().size
    in_migrations = restores = kills // 10
    expected, expected_events, expected_scores, _ = run(
        kills - in_migrations - restores, disturbed=False
    )
    arrived, events, scores, trial = run(kills - in_migrations - restores, disturbed=True)
    with tempfile.TemporaryDirectory() as directory:
        kill_migrations(in_migrations, Path(directory), trial)
    kill_and_restore(restores, trial)
    distinct = plant.without_repeats(arrived)
    trial.faults["north's events that differ"] += events != expected_events
    # Outcomes are summed in batches, whose sizes are chance, and so is the last digit.
    trial.faults["north's scores that differ"] += not np.allclose(scores, expected_scores, 1e-12)
    trial.faults["north's forecasts that differ"] += sum(
        ours != theirs for ours, theirs in zip_longest(distinct, expected)
    )
    print(
        f"{kills:,} kills: " + ", ".join(f"{n} {kind}" for kind, n in sorted(trial.landed.items()))
    )
    print(
        f"north: {len(expected):,} forecasts, {len(arrived) - len(distinct):,} sent twice unchanged"
    )
    for fault, count in trial.faults.items():
        print(f"{count:>6} {fault}")
    return any(trial.faults.values())


if __name__ == "__main__":
    sys.exit(main())
