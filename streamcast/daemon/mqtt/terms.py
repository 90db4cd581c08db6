"""What a broker grants a connection, and what it means when that is less than was asked."""

from dataclasses import dataclass

from streamcast.times import format_duration
from streamcast.web.link_health import BrokerLimit

_HEADER_BYTES = 16
"""The most that a PUBLISH packet of ours holds beside its topic and payload."""

NO_QOS_1 = (
    "the broker does not offer QoS 1, so readings that come while streamcast is away are lost; "
    "to keep them, raise its max_qos"
)
_NO_RETAIN = (
    "the broker does not retain messages, so a consumer that connects gets nothing until the "
    "next forecast; to mend that, turn on its retain_available"
)


@dataclass(frozen=True, slots=True)
class Terms:
    version: str
    has_session: bool
    """The broker remembered this client id."""
    has_will: bool
    qos: int
    """The highest."""
    send_maximum: int
    """The messages that may await its acknowledgement."""
    can_retain: bool
    max_packet_bytes: int | None
    session_expiry_seconds: int | None
    """None unless the broker overrules what was asked."""
    assigned_id: str
    topic_aliases: int = 0

    @property
    def tells_of_refusals(self) -> bool:
        """Only MQTT 5 has a way to, and only in the acknowledgement that QoS 0 lacks."""
        return self.version == "5" and self.qos > 0

    def objection_to_size(self, topic: str, payload: bytes) -> str:
        limit = self.max_packet_bytes
        if limit and len(topic.encode()) + len(payload) + _HEADER_BYTES > limit:
            return f"the message is over its limit of {limit:,} bytes; raise its max_packet_size"
        return ""

    def limits(self, asked_expiry_seconds: int) -> dict[BrokerLimit, str]:
        limits = {}
        if not self.can_retain:
            limits[BrokerLimit.NO_RETAIN] = _NO_RETAIN
        if not self.qos:
            limits[BrokerLimit.NO_QOS_1] = NO_QOS_1
        granted = self.session_expiry_seconds
        if granted is not None and granted < asked_expiry_seconds:
            limits[BrokerLimit.SHORT_SESSION] = (
                f"the broker keeps the session for {format_duration(granted)}, not the "
                f"{format_duration(asked_expiry_seconds)} of mqtt.session_expiry, so a longer stop "
                "loses readings; raise the broker's limit, or lower the setting to match"
            )
        return limits
