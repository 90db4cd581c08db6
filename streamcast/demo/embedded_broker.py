"""An MQTT broker within this process, on loopback, for the demo."""

import asyncio
import logging
import socket
import threading
from typing import Any, Self

from streamcast.errors import OperationError

HOST = "127.0.0.1"


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        return int(probe.getsockname()[1])


class EmbeddedBroker:
    """Speaks MQTT 3.1.1 only, lets anyone in, and queues nothing for a client that is away."""

    def __init__(self, port: int) -> None:
        self.url = f"mqtt://{HOST}:{port}"
        self._port = port

    def __enter__(self) -> Self:
        try:
            from amqtt.broker import Broker
            from amqtt.errors import BrokerError
        except ImportError:
            raise OperationError(
                "the embedded broker is not installed; in streamcast's directory, "
                'run: pip install ".[demo]"'
            ) from None
        for chatty in ("amqtt", "transitions", "asyncio"):
            logging.getLogger(chatty).setLevel(logging.CRITICAL)

        async def start() -> Any:
            broker = Broker(
                {
                    "listeners": {"default": {"type": "tcp", "bind": f"{HOST}:{self._port}"}},
                    "plugins": {
                        "amqtt.plugins.authentication.AnonymousAuthPlugin": {
                            "allow_anonymous": True
                        }
                    },
                }
            )
            _mend_retained_delivery(broker)
            _mend_greeting(broker)
            _mend_takeover(broker)
            await broker.start()
            return broker

        self._runner = asyncio.Runner(loop_factory=asyncio.new_event_loop)
        try:
            self._broker = self._runner.get_loop().run_until_complete(start())
        except BrokerError as error:
            self._runner.close()
            raise OperationError(
                f"cannot start a broker at {self.url}: {error.__cause__}"
            ) from None
        self._thread = threading.Thread(target=self._serve, name="broker", daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        loop = self._runner.get_loop()
        stopped = asyncio.run_coroutine_threadsafe(self._broker.shutdown(), loop)
        stopped.add_done_callback(lambda _: loop.call_soon_threadsafe(loop.stop))
        self._thread.join(5)

    def _serve(self) -> None:
        with self._runner:
            self._runner.get_loop().run_forever()


def _mend_retained_delivery(broker: Any) -> None:
    """amqtt 0.12 sends each new client the retained messages of everyone's subscriptions."""
    deliver: Any = getattr(broker, "_publish_retained_messages_for_subscription", None)

    async def deliver_if_subscribed(subscription: tuple[str, int], session: Any) -> None:
        subscribers = broker.subscriptions.get(subscription[0], ())
        if any(other.client_id == session.client_id for other, _ in subscribers):
            await deliver(subscription, session)

    broker._publish_retained_messages_for_subscription = deliver_if_subscribed


def _mend_greeting(broker: Any) -> None:
    """amqtt 0.12 reads past the end of an MQTT 5 greeting, and waits there without an answer."""
    from amqtt.adapters import BufferReader
    from amqtt.mqtt.packet import MQTTFixedHeader

    greet: Any = getattr(broker, "_initialize_client_session", None)

    async def greet_from_one_packet(reader: Any, *rest: Any) -> Any:
        header = await MQTTFixedHeader.from_stream(reader)
        packet = header.to_bytes() + await reader.read(header.remaining_length) if header else b""
        return await greet(BufferReader(packet), *rest)

    broker._initialize_client_session = greet_from_one_packet


def _mend_takeover(broker: Any) -> None:
    """amqtt 0.12 ends a client's old connection late, and so marks its new one as gone."""
    serve: Any = getattr(broker, "_handle_client_session", None)
    connections: dict[str, tuple[Any, asyncio.Task[Any]]] = {}

    async def serve_alone(reader: Any, writer: Any, session: Any, handler: Any, *rest: Any) -> None:
        while (old := connections.get(session.client_id)) and not old[1].done():
            await old[0].handle_connection_closed()
            await old[0].stop()
            await asyncio.wait([old[1]], timeout=0.1)
        task = asyncio.create_task(serve(reader, writer, session, handler, *rest))
        connections[session.client_id] = handler, task
        await task

    broker._handle_client_session = serve_alone
