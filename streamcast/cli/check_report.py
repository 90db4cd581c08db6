"""What `streamcast check` says of each message, and of each input at the end."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from math import isnan

from streamcast.engine.events import OutagePlan, PriceList, ProviderRun, WeatherRun
from streamcast.ingest.alignment.aligner import Aligner
from streamcast.ingest.alignment.sources import sources_by_input
from streamcast.ingest.payloads.decoder import Decoder
from streamcast.ingest.readings import (
    Document,
    Entry,
    HoldVerdict,
    Notice,
    Reading,
    Rejection,
    quote,
)
from streamcast.ingest.settings import Clock, FeedSettings
from streamcast.times import format_duration, format_time

MAX_LINES_OF_A_MESSAGE = 12
MAX_MESSAGES_OF_A_TOPIC = 20
MAX_PAYLOAD_SHOWN = 160
_TABLES = {
    WeatherRun: "weather",
    ProviderRun: "providers",
    PriceList: "prices",
    OutagePlan: "outages",
}


@dataclass(slots=True)
class _Heard:
    readings: int = 0
    newest: dict[str, float] = field(default_factory=dict)
    """By name."""
    hints: dict[str, str] = field(default_factory=dict)
    """By the setting that each is about."""


class Report:
    def __init__(self, sites: Mapping[str, FeedSettings], clock: Clock) -> None:
        self.decoder = Decoder(sites)
        self._sites = {name: _SiteReport(settings, clock) for name, settings in sites.items()}
        self._messages: Counter[str] = Counter()

    def read(self, topic: str, payload: bytes, retained: bool, arrival: float) -> Iterator[str]:
        self._messages[topic] += 1
        lines = list(self._lines(topic, payload, retained, arrival))
        if self._messages[topic] <= MAX_MESSAGES_OF_A_TOPIC:
            yield from lines
        elif self._messages[topic] == MAX_MESSAGES_OF_A_TOPIC + 1:
            yield f"\nFurther messages on {quote(topic)} are only counted."

    def _lines(self, topic: str, payload: bytes, retained: bool, arrival: float) -> Iterator[str]:
        shown = repr(payload[:MAX_PAYLOAD_SHOWN])[2:-1]
        more = "..." if len(payload) > MAX_PAYLOAD_SHOWN else ""
        yield f"\n{quote(topic)}{' (retained)' if retained else ''}  {shown or '(empty)'}{more}"
        for site, entries in self.decoder.decode(topic, payload, retained, arrival).items():
            lines = self._sites[site].read(entries, arrival) or [self._unread(topic, payload)]
            yield from (f"  {site}: {line}" for line in lines[:MAX_LINES_OF_A_MESSAGE])
            if (hidden := len(lines) - MAX_LINES_OF_A_MESSAGE) > 0:
                yield f"  {site}: and {hidden} more"

    def summary(self) -> Iterator[str]:
        yield f"\nMessages: {self._messages.total()}"
        for site, report in self._sites.items():
            yield f"{site}:"
            yield from (f"  {line}" for line in report.summary())
        if self.decoder.topics and not self._messages:
            yield (
                "Nothing arrived. A slow feed needs a longer --duration. Otherwise check the "
                "topics, and compare the broker's ACL with the lines above: Mosquitto gives no "
                "error when a user may not read a topic."
            )

    def _unread(self, topic: str, payload: bytes) -> str:
        if not (tags := self.decoder.tags(topic, payload)):
            return "carries no reading"
        more = f" and {len(tags) - 30} more" if len(tags) > 30 else ""
        return f"no input reads its tags: {', '.join(map(quote, tags[:30]))}{more}"


class _SiteReport:
    def __init__(self, settings: FeedSettings, clock: Clock) -> None:
        self._settings, self._clock = settings, clock
        self._aligner = Aligner(settings, clock)
        self._kinds = [group[0] for group in sources_by_input(settings)]
        self._heard = [_Heard() for _ in settings.inputs]
        self._documents: defaultdict[str, Counter[str]] = defaultdict(Counter)
        """By the name of their table, and then by source."""
        self._advice = ""
        self._problems: dict[str, str] = {}
        self._rejected: Counter[str] = Counter()
        self._latest_explanation: dict[str, str] = {}

    def read(self, entries: list[Entry], arrival: float) -> list[str]:
        self._aligner.tick(arrival)
        lines = []
        for entry in entries:
            # One at a time, to tell which of a message's readings is refused.
            aligned = self._aligner.add([entry], arrival)
            self._advice = aligned.advice or self._advice
            self._problems |= aligned.problems
            if aligned.rejections:
                rejection = aligned.rejections[-1]
                self._rejected[rejection.reason] += 1
                self._latest_explanation[rejection.reason] = rejection.explanation
                lines.append(_refusal(entry, rejection))
            elif isinstance(entry, Document):
                self._documents[_TABLES[type(entry.news)]][entry.source] += 1
                lines += _describe_document(entry)
            elif isinstance(entry, Notice) and entry.verdict is HoldVerdict.DEAD:
                lines.append("its node or device has gone offline, so its values no longer count")
            elif isinstance(entry, Reading) and not isnan(entry.value):
                self._note(entry, arrival)
                lines.append(self._describe(entry, arrival))
        self._aligner.take_changes()
        return lines

    def summary(self) -> Iterator[str]:
        for feed, heard in zip(self._settings.inputs, self._heard, strict=True):
            tag = f", tag {feed.tag!r}" if feed.tag else ""
            found = f"readings: {heard.readings}" if heard.readings else "no reading"
            if feed.count or feed.turbines:
                found += f", from {len(heard.newest)} of {feed.matches} expected"
            yield f"{self._settings.measure(feed)} on {feed.topic!r}{tag}: {found}"
            if silent := [name for name in feed.turbines or () if name not in heard.newest]:
                yield f"  silent: {', '.join(map(repr, silent))}"
            yield from (f"  hint: {hint}" for hint in heard.hints.values())
        hints = [self._advice, *self._problems.values(), self._aligner.clock.problem]
        for hint in dict.fromkeys(filter(None, hints)):
            yield f"hint: {hint}"
        yield from self._document_summary()
        for reason, count in self._rejected.most_common():
            yield f"{count} rejected as {reason}, such as: {self._latest_explanation[reason]}"

    def _document_summary(self) -> Iterator[str]:
        for table, topic in self._settings.document_topics.items():
            counts = self._documents[table]
            noun = "runs" if table in ("weather", "providers") else "lists"
            yield f"{table} on {topic!r}: {noun}: {counts.total()}"
            yield from (f"  from {quote(name)}: {counts[name]}" for name in sorted(counts) if name)
        weather = self._settings.weather
        if weather and weather.open_meteo:
            yield "weather from Open-Meteo: not tried here; the running daemon fetches it"

    def _describe(self, reading: Reading, arrival: float) -> str:
        kind, stamp = self._kinds[reading.input], reading.time or arrival
        name = f" of {quote(reading.name)}" if reading.name else ""
        value = f"{reading.value:.7g} {'m/s' if kind.measure == 'wind_speed' else 'kW'}"
        if kind.is_counter:
            value = f"counter at {reading.value:.10g} kWh"
        elif kind.measure == "curtailed":
            value = "yes" if reading.value else "no"
        when = f"at {format_time(stamp)}"
        if period := kind.period_seconds:
            start = kind.reach(kind.second_of(reading, arrival)) - period
            when = f"for the {format_duration(period)} from {format_time(start)}"
        on_arrival = "" if reading.time else " (stamped on arrival)"
        return f"{kind.measure}{name} {value} {when}{on_arrival}"

    def _note(self, reading: Reading, arrival: float) -> None:
        heard, kind = self._heard[reading.input], self._kinds[reading.input]
        second = kind.second_of(reading, arrival)
        previous = int(heard.newest.get(reading.name, 0))
        heard.readings += 1
        heard.newest[reading.name] = second
        if (
            kind.period_seconds
            and second != previous
            and kind.reach(second) == kind.reach(previous)
        ):
            heard.hints["readings"] = (
                "several readings came within one period; for spot values set "
                'readings = "samples", and for shorter averages set period'
            )
        if self._clock != "wall" or kind.is_state:
            return
        delay = arrival - kind.reach(second)
        if reading.time and delay < -kind.period_seconds / 2 < 0 and not kind.stamped_end:
            heard.hints["stamped"] = (
                "an average came before its period was over; "
                'if it is of the period that has just ended, set stamped = "end"'
            )
        elif reading.time and delay > self._settings.grace:
            heard.hints["grace"] = (
                f"a reading was {round(delay)}s old, and intervals wait {self._settings.grace}s; "
                "if that is usual, raise grace, or check timezone and the gateway's clock"
            )


def _refusal(entry: Entry, rejection: Rejection) -> str:
    value = f" (its value reads as {entry.value:.7g})" if isinstance(entry, Reading) else ""
    return f"rejected as {rejection.reason}: {rejection.explanation}{value}"


def _describe_document(document: Document) -> Iterator[str]:
    match document.news:
        case WeatherRun(valid_at=times, wind_ms=values, source=source):
            yield f"weather run of {_span(times, values, 'm/s')}, source {quote(source)}"
        case ProviderRun(start=times, power_kw=values, source=source):
            yield f"provider's run of {_span(times, values, 'kW')}, source {quote(source)}"
        case PriceList(prices=rows):
            starts, prices = [row.start for row in rows], [row.price for row in rows]
            yield f"prices for {_span(starts, prices, 'per MWh')}"
        case OutagePlan() as plan:
            yield from _outages(plan)


def _span(times: Sequence[int], values: Sequence[float], unit: str) -> str:
    text = f"{len(times)} points from {format_time(min(times))} to {format_time(max(times))}"
    known = [value for value in values if not isnan(value)]
    return f"{text}, {min(known):.1f} to {max(known):.1f} {unit}" if known else text


def _outages(plan: OutagePlan) -> Iterator[str]:
    yield f"a list of {len(plan.outages)} outage(s), which replaces the one before"
    for outage in plan.outages:
        figures = {"in service": outage.available_kw, "export limit": outage.limit_kw}
        told = ", ".join(f"{kw:.7g} kW {what}" for what, kw in figures.items() if kw is not None)
        yield f"  {format_time(outage.start)} to {format_time(outage.end)}: {told}"
