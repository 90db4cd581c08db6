"""A screen for each of a site's counters, saved so that a restart makes no dead meter a calm."""

import json
from collections.abc import Sequence

from streamcast.ingest.alignment.sources import Source
from streamcast.ingest.counter import Count
from streamcast.ingest.counter_screen import CounterScreen


class Screens:
    def __init__(self, sources: Sequence[Source], saved: bytes | None) -> None:
        self._screens = {s.number: CounterScreen(s.most_kw) for s in sources if s.is_counter}
        for number, memory in json.loads(saved) if saved else ():
            self._screens[number].restore(memory)
        self.changed = False

    def objection(self, source: Source, count: Count) -> str:
        self.changed = True
        return self._screens[source.number].objection(count)

    def save(self) -> bytes:
        self.changed = False
        return json.dumps([(n, screen.memory()) for n, screen in self._screens.items()]).encode()
