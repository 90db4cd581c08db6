"""What is wrong, and what to do about it, in words for the page and the API."""

from collections.abc import Iterator, Sequence
from enum import IntEnum
from typing import NamedTuple

from streamcast.charts.axes import time_name
from streamcast.engine.forecast import Reason, Status
from streamcast.ingest.readings import Flaw
from streamcast.settings.config import SiteSettings
from streamcast.times import HOUR
from streamcast.web.link_health import BrokerFault
from streamcast.web.schedules import missed_periods
from streamcast.web.snapshot import DaemonSnapshot, SiteSnapshot

OLD_WEATHER_SECONDS = 26 * HOUR
"""Even a source with one run a day should have sent another. The shipped alert uses the same."""

_REJECTION_SHOWN_SECONDS = HOUR
_NAMES_SHOWN = 20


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
        "No readings",
        f"No usable reading has come for too long, so there is no forecast. {_CHECK}",
    ),
    Reason.SUSPECT_FEED: Problem(
        Severity.FAULT,
        "The readings look wrong",
        "Do not act on this forecast. Compare the readings with the plant's own meter.",
    ),
    Reason.INPUT_FILLED: Problem(
        Severity.WARNING,
        "The newest interval is missing",
        f"It was filled in. If this lasts, the forecasts will stop. {_CHECK}",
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
    Reason.NO_FEED: Problem(Severity.WARNING, "No live readings", _CHECK),
    Reason.NO_WEATHER: Problem(Severity.WARNING, "No weather", "The forecast is less exact."),
    Reason.DAEMON_OFFLINE: Problem(Severity.FAULT, "The daemon is stopping", "Start it again."),
}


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


def site_problems(site: SiteSnapshot, clock: str, now: float) -> list[Problem]:
    """The worst first."""
    moment = site.moment(clock, now)
    found = [*_of_forecast(site), *_of_inputs(site, moment), *_of_schedules(site, moment)]
    found += _of_rejections(site, now)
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
        advice = f"It comes once the first interval is complete. {_CHECK}"
        yield Problem(Severity.WARNING, "No forecast yet", advice)
    for reason in site.forecast.reasons if site.forecast else ():
        if not (reason is Reason.REBUILDING and site.rebuild):
            yield _of_reason(reason, site)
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
    if reason is Reason.SUSPECT_FEED and site.engine:
        details = site.engine.suspicion
    elif reason is Reason.MEMBER_MISSING and site.forecast:
        details = f"no forecast came from {some_of(site.forecast.missing)}"
    return problem._replace(advice=f"{_sentence(details)} {problem.advice}") if details else problem


def _of_schedules(site: SiteSnapshot, moment: float) -> Iterator[Problem]:
    for schedule in site.schedules:
        if periods := missed_periods(schedule, moment):
            spans = [" to ".join(time_name(at, site.zone) for at in span) for span in periods]
            advice = (
                f"Nothing was fixed for {some_of(spans)}, because there was no forecast at the "
                "gate. File those blocks yourself."
            )
            yield Problem(Severity.FAULT, f"Schedule {schedule.settings.id} missed a gate", advice)


def _of_rejections(site: SiteSnapshot, now: float) -> Iterator[Problem]:
    for reason, (rejected_at, explanation) in site.last_rejections.items():
        if now - rejected_at < _REJECTION_SHOWN_SECONDS:
            when = time_name(rejected_at, site.zone)
            if reason == Flaw.BAD_OUTAGES:
                advice = f"{_sentence(explanation)} It needs to be sent again, mended."
                yield Problem(Severity.WARNING, f"A list of outages was refused on {when}", advice)
            else:
                title = f"A message was rejected on {when}"
                yield Problem(Severity.NOTICE, title, _sentence(explanation))


def _of_inputs(site: SiteSnapshot, moment: float) -> Iterator[Problem]:
    if site.clock_problem:
        yield Problem(
            Severity.WARNING, "The gateway's clock is wrong", _sentence(site.clock_problem)
        )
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
    ages = site.weather_ages_seconds(moment)
    if old := [source for source, age in ages.items() if age > OLD_WEATHER_SECONDS]:
        advice = (
            f"No new run has come from {', '.join(old)} for over a day, so forecasts are less "
            "exact. Check the program or the service that sends it."
        )
        yield Problem(Severity.WARNING, "A weather source has stopped", advice)
