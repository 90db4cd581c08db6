"""The size and the processor time of a fleet's metrics and page, made from one trained site.

prometheus_client's own writer is timed beside ours, on the same samples. It takes about a minute.
"""

import time
from types import SimpleNamespace

from prometheus_client import generate_latest
from prometheus_client.parser import text_string_to_metric_families

from benchmarks.rig import arguments
from streamcast.web.metrics import exposition
from streamcast.web.page.overview import page
from tests.support.snapshots import busy_site, daemon_with, trained_site


def main():
    count = arguments(__doc__, 2000, "sites").parse_args().size
    plain = daemon_with(*(trained_site(id=f"farm-{number:04}") for number in range(count)))
    busy = daemon_with(*(busy_site(id=site.id) for site in plain.sites))
    families = list(text_string_to_metric_families(exposition(plain, "summary")))
    library = SimpleNamespace(collect=lambda: families)
    jobs = {
        "full": lambda: exposition(plain),
        "summary": lambda: exposition(plain, "summary"),
        "  its lines alone, by prometheus_client": lambda: generate_latest(library),
        "summary, with weather and two schedules": lambda: exposition(busy, "summary"),
        "the page": lambda: page(plain, {}),
    }
    print(f"{f'{count:,} sites':<42}{'MB':>8}{'s':>8}")
    for name, job in jobs.items():
        began = time.process_time()
        size = len(job())
        print(f"{name:<42}{size / 1e6:>8.2f}{time.process_time() - began:>8.2f}")


if __name__ == "__main__":
    main()
