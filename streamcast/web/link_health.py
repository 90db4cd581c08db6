"""What the daemon knows of its broker, as one plain value."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum


class BrokerFault(StrEnum):
    """Somebody must act."""

    UNREACHABLE = "unreachable"
    PUBLISH_REFUSED = "publish_refused"
    SUBSCRIPTION_REFUSED = "subscription_refused"
    CLIENT_ID_SHARED = "client_id_shared"
    TOPIC_UNMATCHED = "topic_unmatched"


class BrokerLimit(StrEnum):
    """The daemon works, with a weaker promise."""

    NO_RETAIN = "no_retain"
    NO_QOS_1 = "no_qos_1"
    SHORT_SESSION = "short_session"


@dataclass(frozen=True, slots=True)
class LinkHealth:
    """Counts are since the process started."""

    faults: Mapping[BrokerFault, str] = field(default_factory=dict)
    """Those that hold at present, each with a sentence that gives its cause and its remedy."""
    limits: Mapping[BrokerLimit, str] = field(default_factory=dict)
    """Likewise."""
    refused_publishes: int = 0
    unmatched_messages: int = 0
    """Those on a topic that no input reads."""
    lost_connections: int = 0
    lost_sessions: int = 0
    """Times that the broker had forgotten the daemon, and with it the readings meanwhile."""
    takeovers: int = 0
    """Connections that were ended, surely or most likely, by a client with the same id."""
