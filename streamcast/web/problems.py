"""What is wrong, and what to do about it, in words for the page and the API."""

from collections.abc import Iterator, Sequence
from datetime import tzinfo
from enum import IntEnum
from typing import NamedTuple

from streamcast.charts.text import period_name, time_name
from streamcast.engine.forecast import Reason, Status
from streamcast.engine.portfolio import PortfolioSite
from streamcast.settings.config import SiteSettings
from streamcast.times import HOUR
from streamcast.web.link_health import BrokerFault
from streamcast.web.snapshot import DaemonSnapshot, SiteSnapshot, coming_periods

REFUSED_DOCUMENTS = {
    "bad_outages": ("outages", "A list of outages"),
    "bad_provider": ("providers", "A provider's run"),
    "bad_prices": ("prices", "A list of prices"),
}
"""For each such reason for a rejection, the table in the settings, and what was refused."""

_OLD_RUN_SECONDS = 26 * HOUR
"""Even a source with one run a day should have sent another. The shipped alerts use the same."""

_REJECTION_SHOWN_SECONDS = HOUR
_NAMES_SHOWN = 20
_SOURCES_SHOWN = 3


class Severity(IntEnum):
    NOTICE = 1
    """Nobody needs to act."""
    WARNING = 2
    FAULT = 3
    """Forecasts are missing, or not to be trusted."""


class Problem(NamedTuple):
    severity: Severity
    title: str
    advice: str


_BROKER_FAULTS = {
    BrokerFault.UNREACHABLE: "Not connected to the broker",
    BrokerFault.PUBLISH_REFUSED: "The broker refuses what streamcast publishes",
    BrokerFault.SUBSCRIPTION_REFUSED: "Connected, but not subscribed to every input",
    BrokerFault.CLIENT_ID_SHARED: "Another client has the same id",
    BrokerFault.TOPIC_UNMATCHED: "Messages arrive on a topic that no input reads",
}
_CHECK = "Run `streamcast check` to see what arrives."
_REASONS = {
    Reason.NO_DATA: Problem(
        Severity.FAULT,
        "Nothing to forecast from",
        f"There is no recent reading, and no weather or provider covers the time ahead. {_CHECK}",
    ),
    Reason.NO_FEED: Problem(
        Severity.FAULT,
        "No readings",
        f"The forecast goes on without them, and is less sharp in its first hours. {_CHECK}",
    ),
    Reason.NO_WEATHER: Problem(
        Severity.WARNING,
        "Part or all of the forecast has no weather",
        "The runs have stopped, look wrong, or end before `horizon`. Check what sends them.",
    ),
    Reason.SUSPECT_FEED: Problem(
        Severity.FAULT,
        "The readings look wrong",
        "Compare them with the plant's own meter.",
    ),
    Reason.INPUT_FILLED: Problem(
        Severity.WARNING,
        "The newest interval is missing",
        f"It was filled in. {_CHECK}",
    ),
    Reason.INPUT_PARTIAL: Problem(
        Severity.WARNING,
        "Part of the farm is not reporting",
        f"Its power is estimated from the rest. {_CHECK}",
    ),
    Reason.OUTAGE: Problem(
        Severity.WARNING,
        "The farm makes far less than the wind allows",
        "If turbines are stopped, send the capacity in service, or announce the outage.",
    ),
    Reason.MEMBER_FAILED: Problem(
        Severity.WARNING,
        "A part of the model failed",
        "The other parts made this forecast. If this lasts, read the log.",
    ),
    Reason.CURTAILED: Problem(
        Severity.NOTICE,
        "The farm is curtailed",
        "These intervals are not learned from or scored.",
    ),
    Reason.MEMBER_MISSING: Problem(
        Severity.WARNING, "A site of the portfolio is missing", "Its part of the sum is estimated."
    ),
    Reason.REBUILDING: Problem(
        Severity.NOTICE, "The model is being rebuilt", "The old model, or a simple one, answers."
    ),
    Reason.WEATHER_OLD: Problem(
        Severity.WARNING, "No fresh weather", "The forecast rests on old runs alone."
    ),
    Reason.DAEMON_OFFLINE: Problem(Severity.FAULT, "The daemon is stopping", "Start it again."),
}
_WITHOUT_FEED = Problem(
    Severity.NOTICE, "This site has no live feed", "It learns from what `streamcast import` adds."
)


def some_of(names: Sequence[str]) -> str:
    more = len(names) - _NAMES_SHOWN
    return ", ".join(names[:_NAMES_SHOWN]) + (f" and {more} more" if more > 0 else "")


def daemon_problems(snapshot: DaemonSnapshot) -> Iterator[Problem]:
    yield from _of_broker(snapshot)
    if not snapshot.store_writable:
        advice = "Check the free space on the disk, and the owner of `state_dir`."
        yield Problem(Severity.FAULT, "The database cannot be written", advice)
    if snapshot.stuck_loops:
        title = f"Making no progress: {some_of(snapshot.stuck_loops)}"
        yield Problem(Severity.FAULT, title, "Look for a hung disk, and restart the daemon.")
    if snapshot.reload_problem:
        title = "The new settings were refused, and the old ones still apply"
        yield Problem(Severity.WARNING, title, _sentence(snapshot.reload_problem))


def site_problems(
    site: SiteSnapshot, clock: str, now: float, zone: tzinfo | None = None
) -> list[Problem]:
    """The worst first. Their times are in `zone`, or else in the site's."""
    moment, zone = site.moment(clock, now), zone or site.zone
    found = [
        *_of_forecast(site),
        *_of_storms(site, zone),
        *_of_inputs(site, moment),
        *_of_providers(site, moment),
        *_of_schedules(site, moment, zone),
        *_of_rejections(site, now, zone),
    ]
    return sorted(found, key=lambda problem: -problem.severity)


def _of_broker(snapshot: DaemonSnapshot) -> Iterator[Problem]:
    faults = dict(snapshot.link.faults)
    if not snapshot.connected and BrokerFault.CLIENT_ID_SHARED not in faults:
        faults.setdefault(BrokerFault.UNREACHABLE, "no readings come in and no forecasts go out")
    elif snapshot.connected and not snapshot.subscribed:
        faults.setdefault(BrokerFault.SUBSCRIPTION_REFUSED, "run `streamcast check` to see why")
    for fault, advice in faults.items():
        yield Problem(Severity.FAULT, _BROKER_FAULTS[fault], _sentence(advice))
    for advice in snapshot.link.limits.values():
        yield Problem(Severity.NOTICE, "The broker lacks a feature", _sentence(advice))


def _sentence(text: str) -> str:
    """From the words of a log line. A first word that may be a name keeps its case."""
    start = text[:1].upper() if text.partition(" ")[0].isalpha() else text[:1]
    return f"{start}{text[1:].rstrip('.')}."


def _of_forecast(site: SiteSnapshot) -> Iterator[Problem]:
    if site.failure:
        yield Problem(Severity.FAULT, "The site cannot forecast", _sentence(site.failure))
    elif site.forecast is None:
        advice = f"It comes with the first readings, weather or provider's run. {_CHECK}"
        yield Problem(Severity.WARNING, "No forecast yet", advice)
    reasons = site.forecast.reasons if site.forecast else ()
    told_otherwise = {
        Reason.REBUILDING: site.rebuild,
        Reason.NO_FEED: Reason.SUSPECT_FEED in reasons,
    }
    yield from (_of_reason(reason, site) for reason in reasons if not told_otherwise.get(reason))
    if site.rebuild:
        cause = f"That is because {site.rebuild.cause}. " if site.rebuild.cause else ""
        advice = f"{cause}Meanwhile the old model, or a simple one, answers."
        title = f"The model is being rebuilt: {site.rebuild.share_done:.0%} done"
        yield Problem(Severity.NOTICE, title, advice)
    elif site.status is Status.WARMING_UP:
        advice = (
            "There is too little history for the model, so a simple one answers. "
            "To skip the wait, run `streamcast import` with an export of past power."
        )
        yield Problem(Severity.NOTICE, "Still learning", advice)


def _of_reason(reason: Reason, site: SiteSnapshot) -> Problem:
    problem, details = _REASONS[reason], ""
    if reason is Reason.NO_FEED and isinstance(site.settings, SiteSettings) and not site.has_feed:
        return _WITHOUT_FEED
    if reason is Reason.NO_FEED and isinstance(site.settings, PortfolioSite):
        return Problem(Severity.NOTICE, "A site has no readings", "Its forecast goes on without.")
    if reason is Reason.SUSPECT_FEED and site.engine:
        details = site.engine.suspicion
    elif reason is Reason.MEMBER_MISSING and site.forecast:
        details = f"no forecast came from {some_of(site.forecast.missing)}"
    return problem._replace(advice=f"{_sentence(details)} {problem.advice}") if details else problem


def _of_storms(site: SiteSnapshot, zone: tzinfo) -> Iterator[Problem]:
    for storm in site.forecast.warnings if site.forecast else ():
        title = f"Storm warning for {period_name(storm.start, storm.end, zone)}"
        advice = (
            f"The chance that the turbines stop is {storm.chance:.0%}. The forecast allows for it."
        )
        yield Problem(Severity.WARNING, title, advice)


def _of_schedules(site: SiteSnapshot, moment: float, zone: tzinfo) -> Iterator[Problem]:
    for schedule in site.schedules:
        if periods := coming_periods(schedule.message, "missed", moment):
            spans = [period_name(*span, zone) for span in periods]
            advice = (
                f"Nothing was fixed for {some_of(spans)}, because no forecast before the gate "
                "covered it. File those blocks yourself."
            )
            yield Problem(Severity.FAULT, f"Schedule {schedule.settings.id} missed a gate", advice)
        if periods := coming_periods(schedule.message, "provider_gaps", moment):
            spans = [period_name(*span, zone) for span in periods]
            advice = (
                f"At the gate, no provider or weather covered {some_of(spans)}. If this repeats, "
                "have the provider deliver before the gate, or add weather."
            )
            title = f"Schedule {schedule.settings.id} was fixed without a provider"
            yield Problem(Severity.WARNING, title, advice)


def _of_rejections(site: SiteSnapshot, now: float, zone: tzinfo) -> Iterator[Problem]:
    for reason, (rejected_at, explanation) in site.last_rejections.items():
        if now - rejected_at < _REJECTION_SHOWN_SECONDS:
            when = time_name(rejected_at, zone)
            if reason in REFUSED_DOCUMENTS:
                advice = f"{_sentence(explanation)} It needs to be sent again, mended."
                title = f"{REFUSED_DOCUMENTS[reason][1]} was refused on {when}"
                yield Problem(Severity.WARNING, title, advice)
            else:
                title = f"A message was rejected on {when}"
                yield Problem(Severity.NOTICE, title, _sentence(explanation))


def _of_inputs(site: SiteSnapshot, moment: float) -> Iterator[Problem]:
    if site.clock_problem:
        yield Problem(
            Severity.WARNING, "The gateway's clock is wrong", _sentence(site.clock_problem)
        )
    for title, advice in site.feed_problems.items():
        yield Problem(Severity.WARNING, title, _sentence(advice))
    yield from _of_weather(site, moment)


def _of_weather(site: SiteSnapshot, moment: float) -> Iterator[Problem]:
    wanted = site.settings.weather if isinstance(site.settings, SiteSettings) else None
    if site.fetcher and site.fetcher.problem:
        yield Problem(
            Severity.WARNING, "The weather cannot be fetched", _sentence(site.fetcher.problem)
        )
    elif wanted and not wanted.open_meteo and site.engine and not site.engine.weather:
        advice = (
            f"No run has come on {wanted.topic}, so forecasts use no weather. "
            "Check the topic, and the program that sends the runs."
        )
        yield Problem(Severity.WARNING, "No weather yet", advice)
    distrusted = [each for each in site.engine.weather if each.problem] if site.engine else []
    for source in distrusted[:_SOURCES_SHOWN]:
        title = f"The weather from {source.name} is not used"
        yield Problem(Severity.WARNING, title, _sentence(source.problem))
    ages = site.weather_ages_seconds(moment)
    if old := [source for source, age in ages.items() if age > _OLD_RUN_SECONDS]:
        advice = (
            f"No new run has come from {', '.join(old)} for over a day, so forecasts are less "
            "exact. Check the program or the service that sends it."
        )
        yield Problem(Severity.WARNING, "A weather source has stopped", advice)


def _of_providers(site: SiteSnapshot, moment: float) -> Iterator[Problem]:
    wanted = site.settings.providers if isinstance(site.settings, SiteSettings) else None
    ages = site.provider_ages_seconds(moment)
    if wanted and site.engine and not ages:
        advice = f"None has come on {wanted.topic}. Check the topic, and the program that sends it."
        yield Problem(Severity.WARNING, "No provider's run yet", advice)
    if silent := [source for source, age in ages.items() if age > _OLD_RUN_SECONDS]:
        advice = (
            f"No new run has come from {some_of(silent)} for over a day. "
            "Ask the provider, and check the program that passes its runs on."
        )
        yield Problem(Severity.WARNING, "A provider has gone silent", advice)
