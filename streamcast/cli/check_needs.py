"""What the settings need of a broker: the topics that the daemon writes, and the ACL for it all."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

from streamcast.engine.settings import ForecastSettings
from streamcast.ingest.payloads.decoder import Decoder
from streamcast.settings.config import Settings

_MOST_IDS_LISTED = 20
_POINT_BYTES = 100
"""The least that one point of a forecast takes."""


class Write(NamedTuple):
    topic: str
    least_bytes: int = 0
    """Of a usual message there."""


def writes(settings: Settings, sites: Collection[str]) -> list[Write]:
    """The status, and the forecasts and schedules of these sites and of their portfolios."""
    chosen: dict[str, ForecastSettings] = {s.id: s for s in settings.sites if s.id in sites}
    for portfolio in settings.portfolio_sites():
        if any(member in sites for member in portfolio.members_kw):
            chosen[portfolio.id] = portfolio
    found = [Write(settings.status_topic)]
    for name, site in chosen.items():
        points = site.horizon_seconds // site.step_seconds
        found.append(Write(settings.forecast_topic(name), points * _POINT_BYTES))
        found += [Write(settings.schedule_topic(name, each.id)) for each in site.schedules]
    return found


def acl_lines(settings: Settings) -> Iterator[str]:
    """For Mosquitto's `acl_file`. What is written is read too, to see that it got there."""
    username, _ = settings.mqtt.login()
    if username:
        yield f"user {username}"
    elif settings.mqtt.cert_file:
        yield "# Put these under `user NAME` if the broker takes that from the certificate."
    else:
        yield "# These are for clients without a login, and so go before any `user` line."
    for topic in Decoder({site.id: site for site in settings.sites}).topics:
        yield f"topic read {topic}"
    for topic in dict.fromkeys([*_own_branches(settings), *_command_topics(settings)]):
        yield f"topic readwrite {topic}"


def _own_branches(settings: Settings) -> list[str]:
    ids = [site.id for site in settings.sites] + [each.id for each in settings.portfolios]
    if len(ids) > _MOST_IDS_LISTED:
        return [f"{settings.mqtt.topic_prefix}/#"]
    topics = [*map(settings.forecast_topic, ids), settings.status_topic]
    return [f"{topic.rpartition('/')[0]}/#" for topic in topics]


def _command_topics(settings: Settings) -> Iterator[str]:
    for site in settings.sites:
        for feed in site.inputs:
            if feed.request_rebirth:
                namespace, group, _, node, *_ = feed.topic.split("/")
                yield f"{namespace}/{group}/NCMD/{node}"
