"""paho's client, with the busy direction done in bulk.

paho spends four system calls and several objects on each message, and two more calls on its
acknowledgement. Here one read brings many messages, and one write acknowledges them. Every other
packet is still paho's. This is the only module that touches paho's private methods.
"""

import struct
from collections.abc import Callable, Iterator, Sequence
from io import BytesIO

from paho.mqtt.client import Client
from paho.mqtt.enums import MessageType, MQTTErrorCode, MQTTProtocolVersion

from streamcast.errors import OperationError

Publication = tuple[str, bytes, bool, int, bool]
"""The topic, the payload, whether it was retained, its packet id or 0, and whether it is resent."""

_READ_BYTES = 2**17
_TYPE, _RESENT, _QOS, _RETAINED = 0xF0, 0x08, 0x06, 0x01
_PUBLISH = int(MessageType.PUBLISH)
_MORE, _DIGIT, _DIGIT_BITS, _MOST_DIGITS = 0x80, 0x7F, 7, 4
_PUBACK = struct.Struct("!BBH")
_ID_BYTES = 2


class BulkClient(Client):
    """As any client until `on_publications` is set. Subscribe at QoS 0 or 1 only."""

    on_publications: Callable[[list[Publication]], object] | None = None
    on_received: Callable[[int], object] | None = None
    """Takes the reason codes for QoS 2 messages from paho, which therefore never releases them."""
    _stream: "PacketStream | None" = None
    _for_paho: BytesIO | None = None

    def acknowledge(self, packet_ids: int | Sequence[int], qos: int = 1) -> None:
        """May be called from any thread."""
        ids = [packet_ids] if isinstance(packet_ids, int) else packet_ids
        packets = b"".join([_PUBACK.pack(MessageType.PUBACK, _ID_BYTES, each) for each in ids])
        self._packet_queue(MessageType.PUBACK, packets, 0, qos)

    def limit_unacknowledged(self, messages: int) -> None:
        """paho's own setter refuses once connected, which is when the broker tells its limit."""
        self._max_inflight_messages = messages

    def loop_read(self, max_packets: int = 1) -> MQTTErrorCode:
        if self.on_publications is None:
            return super().loop_read(max_packets)
        try:
            received = self._sock_recv(_READ_BYTES)
        except BlockingIOError:
            return MQTTErrorCode.MQTT_ERR_SUCCESS
        except OSError:
            received = b""
        if not received:
            return self._hand_to_paho(b"")
        self._stream = self._stream or PacketStream(self.protocol == MQTTProtocolVersion.MQTTv5)
        for part in self._stream.read(received):
            if isinstance(part, list):
                self.on_publications(part)
            elif self.on_received and part[0] == MessageType.PUBREC:
                self.on_received(_reason_in(part))
            elif failure := self._hand_to_paho(part):
                return failure
        return MQTTErrorCode.MQTT_ERR_SUCCESS

    def _hand_to_paho(self, packet: bytes) -> MQTTErrorCode:
        """An empty one tells it that the connection has ended."""
        self._for_paho = BytesIO(packet)
        try:
            return super().loop_read()
        finally:
            self._for_paho = None

    def _sock_recv(self, bufsize: int) -> bytes:
        if self._for_paho is None:
            return super()._sock_recv(bufsize)
        part = self._for_paho.read(bufsize)
        if not part and self._for_paho.tell():
            raise BlockingIOError
        return part


class PacketStream:
    """Cuts a broker's bytes into packets, wherever the reads happen to end."""

    def __init__(self, has_properties: bool) -> None:
        self._has_properties = has_properties
        self._unread = bytearray()
        self._awaited_bytes = 0

    def read(self, received: bytes) -> Iterator[list[Publication] | bytes]:
        """In order: each run of PUBLISH packets as a list, and any other packet as it came."""
        self._unread += received
        if len(self._unread) < self._awaited_bytes:
            return
        data, start, self._awaited_bytes = bytes(self._unread), 0, 0
        run: list[Publication] = []
        while start < len(data):
            try:
                length, body = _read_length(data, start + 1)
            except IndexError:
                break
            end = body + length
            if end > len(data):
                self._awaited_bytes = end - start
                break
            if data[start] & _TYPE == _PUBLISH:
                run.append(self._publication(data[start], data[body:end]))
            else:
                if run:
                    yield run
                    run = []
                yield data[start:end]
            start = end
        del self._unread[:start]
        if run:
            yield run

    def _publication(self, flags: int, body: bytes) -> Publication:
        try:
            at = topic_end = 2 + (body[0] << 8 | body[1])
            packet_id = 0
            if flags & _QOS:
                packet_id = body[at] << 8 | body[at + 1]
                at += _ID_BYTES
            if self._has_properties:
                length, at = _read_length(body, at)
                at += length
            if at > len(body):
                raise IndexError
        except IndexError:
            raise OperationError("it sent a message that is cut short") from None
        topic = body[2:topic_end].decode(errors="replace")
        return topic, body[at:], bool(flags & _RETAINED), packet_id, bool(flags & _RESENT)


def _reason_in(pubrec: bytes) -> int:
    """MQTT leaves it out when it is success."""
    _, body = _read_length(pubrec, 1)
    return int.from_bytes(pubrec[body + _ID_BYTES :][:1])


def _read_length(data: bytes, at: int) -> tuple[int, int]:
    """MQTT's variable byte integer, and the position after it."""
    if data[at] < _MORE:
        return data[at], at + 1
    length = 0
    for digit in range(_MOST_DIGITS):
        length |= (data[at + digit] & _DIGIT) << (_DIGIT_BITS * digit)
        if not data[at + digit] & _MORE:
            return length, at + digit + 1
    raise OperationError("it sent something that is not MQTT")
