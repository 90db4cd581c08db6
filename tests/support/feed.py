"""A site's decoder and aligner, driven as the daemon drives them, with no broker."""

import json
from dataclasses import replace

from streamcast.engine.events import Interval, Issue, OutagePlan, ProviderRun, WeatherRun
from streamcast.ingest.alignment.aligner import Aligner
from streamcast.ingest.payloads.decoder import Decoder
from streamcast.ingest.readings import Notice, Reading, Rejection
from streamcast.ingest.settings import FeedSettings

T0 = 1767225600  # 2026-01-01T00:00:00Z
STEP = 600
NOW = T0 + 300 * 86400


def site(*inputs, **settings):
    return FeedSettings(**{"capacity_kw": 8200, "inputs": inputs or [{"topic": "p"}], **settings})


def encode(payload):
    if isinstance(payload, bytes):
        return payload
    return (payload if isinstance(payload, str) else json.dumps(payload)).encode()


def brief(entries):
    """Readings as (name, time, value), and rejections as their reason. Notices are left out."""
    return [
        e.reason.value if isinstance(e, Rejection) else e[1:] if isinstance(e, Reading) else e
        for e in entries
        if not isinstance(e, Notice)
    ]


def decode(payload, feed=None, *, topic="p", retained=False, arrival=NOW, **settings):
    decoder = Decoder({"s": site({"topic": "p", **(feed or {})}, **settings)})
    return brief(decoder.decode(topic, encode(payload), retained, arrival).get("s", []))


class Feed:
    def __init__(self, *inputs, clock="event", history_end=None, **settings):
        self.settings, self.clock = site(*inputs, **settings), clock
        self.history_end = history_end
        self.stored = {"decoder": {}, "aligner": {}}
        self.events, self.rejected, self.advice, self.written = [], [], [], 0
        self.problems, self.revised = {}, 0
        self.journal = []
        """The events, with the issues among them."""
        self.now = T0 if clock == "wall" else NOW
        self.restart()

    def restart(self):
        """Keeps only what was committed."""
        self.decoder = Decoder({"s": self.settings}, dict(self.stored["decoder"]))
        state = dict(self.stored["aligner"])
        self.aligner = Aligner(self.settings, self.clock, state, self)

    def revision(self):
        return self.revised, ""

    def newest_end(self):
        return self.history_end

    def newest_value_end(self):
        return max((e.start + STEP for e in self.window.values() if e.value >= 0), default=None)

    def newest_issue(self):
        return max(self.issues, default=None)

    def newest_run(self):
        runs = [e for e in self.events if isinstance(e, WeatherRun | ProviderRun)]
        return max((run.issued_at for run in runs), default=None)

    def newest_plan(self):
        return next((e for e in self.events[::-1] if isinstance(e, OutagePlan)), None)

    def interval_at(self, start):
        return next((e for e in self.events[::-1] if getattr(e, "start", 0) == start), None)

    @property
    def issues(self):
        return [event.issued_at for event in self.journal if isinstance(event, Issue)]

    def reconnect(self, away_seconds=0, restart=True):
        """After a restart of the daemon, or only of the broker."""
        if restart:
            self.now += away_seconds
            self.restart()
        else:
            self.run_until(self.now + away_seconds, listening=False)
        self.take(self.decoder.connected(self.now).get("s", []))

    def send(self, topic, payload, retained=False):
        decoded = self.decoder.decode(topic, encode(payload), retained, self.now)
        return self.take(decoded["s"]) if "s" in decoded else self._commit([])

    def take(self, entries):
        aligned = self.aligner.add(entries, self.now)
        self.rejected += brief(aligned.rejections)
        self.problems |= aligned.problems
        self.advice += filter(None, [aligned.advice])
        return self._commit(aligned.events)

    def power(self, time, kw, topic="p"):
        return self.send(topic, {"timestamp": time, "power_kw": kw})

    def run_until(self, time, listening=True, every=5):
        events = []
        while self.now < time:
            self.now = min(self.now + every, time)
            events += self._commit(self.aligner.tick(self.now, listening))
        return events

    @property
    def window(self):
        """Each interval as it finally stands, by its number of steps from T0."""
        step = self.settings.step_seconds
        intervals = (e for e in self.events if isinstance(e, Interval))
        return {(e.start - T0) // step: replace(e, known_at=None) for e in intervals}

    def _commit(self, events):
        for owner, stored in self.stored.items():
            for key, blob in getattr(self, owner).take_changes().items():
                if blob is None:
                    stored.pop(key, None)
                else:
                    stored[key] = blob
                    self.written += len(blob)
        self.journal += events
        events = [event for event in events if not isinstance(event, Issue)]
        self.events += events
        ends = [e.start + self.settings.step_seconds for e in events if isinstance(e, Interval)]
        self.history_end = max([self.history_end or 0, *ends]) or None
        return events


def values(events):
    """Each interval's number and value, with None for NaN."""
    return [((e.start - T0) // STEP, e.value if e.value == e.value else None) for e in events]
