"""A connection to the broker that is made again whenever it breaks."""

import asyncio
import contextlib
import logging
import socket
from collections.abc import Awaitable, Callable, Iterable, Sequence
from typing import Any

import aiomqtt
from paho.mqtt.client import PUBLISH, MQTTMessage, MQTTMessageInfo

from devices.links.broker import Broker
from dsp.errors import InputError

KEEPALIVE_S = 4  # a broker sends the last will after one and a half times this much silence
TIMEOUT_S = 4.0
RETRY_S = (0.1, 0.5, 0.5, 1.0)  # the last is repeated
WINDOW = 200  # messages that may await the broker's acknowledgement
MAX_PAYLOAD_BYTES = 2**20

# Takes a topic, a payload, and whether the broker had it in store.
Receiver = Callable[[str, bytes, bool], None]

_log = logging.getLogger(__name__)
_QUIET = logging.Logger("paho", logging.CRITICAL)  # each failure is told once, by us


class LinkError(Exception):
    """The connection is of no more use."""


def _packet(topic: str, payload: bytes, retain: bool) -> bytes:
    """A PUBLISH at QoS 0 (MQTT 3.1.1, section 3.3)."""
    name = topic.encode()
    head, length = [PUBLISH | retain], 2 + len(name) + len(payload)
    while length > 127:
        head.append(length & 127 | 128)
        length >>= 7
    return bytes([*head, length, len(name) >> 8, len(name) & 255]) + name + payload


class Link:
    """One connection. Nothing here waits, and messages leave in the order of the calls.

    aiomqtt connects and reads, but spends a task or several objects on each message, which a ward cannot afford.
    Messages therefore go straight to and from its paho client.
    """

    def __init__(self, client: aiomqtt.Client, receive: Receiver) -> None:
        self._paho, self._receive, self._loop = client._client, receive, asyncio.get_running_loop()
        self._paho.on_message, self._paho.on_subscribe = self._on_message, self._on_subscribe
        self._paho.on_publish = self._paho.on_unsubscribe = None
        self._paho.on_socket_register_write = lambda _, __, sock: self._loop.add_writer(sock, self._paho.loop_write)
        self._paho.disable_logger()

    @property
    def congested(self) -> bool:
        """Whether earlier messages still wait for room in the socket."""
        self.flush()
        return self._paho.want_write()

    def publish(self, topic: str, payload: bytes, retain: bool = False) -> MQTTMessageInfo:
        """At QoS 1. The receipt tells when the broker has acknowledged it."""
        receipt = self._paho.publish(topic, payload, 1, retain)
        if receipt.rc:
            raise LinkError("the connection was closed")
        return receipt

    def publish_many(self, messages: Iterable[tuple[str, bytes, bool]]) -> None:
        """Topics, payloads and retain flags at QoS 0, as one write. One by one they cost five times as much."""
        if data := b"".join([_packet(*message) for message in messages]):
            self._paho._packet_queue(PUBLISH, data, 0, 0, MQTTMessageInfo(0))
            self.flush()

    def flush(self) -> None:
        """Write now, rather than after whatever else the event loop has to do."""
        if self._paho.want_write():
            self._paho.loop_write()

    def subscribe(self, topics: Sequence[str], qos: int = 0) -> None:
        self._paho.subscribe([(topic, qos) for topic in topics])

    def unsubscribe(self, topic: str) -> None:
        self._paho.unsubscribe(topic)

    def _on_message(self, _: Any, __: Any, message: MQTTMessage) -> None:
        if len(message.payload) <= MAX_PAYLOAD_BYTES:
            self._receive(message.topic, bytes(message.payload), bool(message.retain))

    def _on_subscribe(self, _: Any, __: Any, ___: int, reasons: Sequence[Any], ____: Any) -> None:
        if any(reason.is_failure for reason in reasons):
            _log.warning("the MQTT broker refused a subscription; check this user's topic permissions")


async def stay_connected(
    broker: Broker,
    work: Callable[[Link], Awaitable[None]],
    receive: Receiver,
    lost: Callable[[str], None],
    **options: Any,
) -> None:
    """Run `work` on one connection after another, until it returns. `lost` is told why each one failed."""
    failures, loop = 0, asyncio.get_running_loop()
    while True:
        began_s = loop.time()
        try:
            return await _connection(broker, work, receive, options)
        except (aiomqtt.MqttError, LinkError, InputError, OSError) as error:
            lost(str(error))
        except Exception as error:  # whatever it was, alarms must get another chance
            _log.exception("the MQTT link failed")
            lost(f"{type(error).__name__}: {error}")
        failures = 0 if loop.time() - began_s > 10 * TIMEOUT_S else failures
        await asyncio.sleep(RETRY_S[min(failures, len(RETRY_S) - 1)])
        failures += 1


async def _connection(
    broker: Broker, work: Callable[[Link], Awaitable[None]], receive: Receiver, options: dict[str, Any]
) -> None:
    client = broker.client(
        keepalive=KEEPALIVE_S,
        timeout=TIMEOUT_S,
        max_inflight_messages=0,
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        logger=_QUIET,
        **options,
    )
    tasks: list[asyncio.Future[Any]] = [asyncio.ensure_future(client.__aenter__())]
    try:
        await asyncio.shield(tasks[0])
        tasks = [asyncio.ensure_future(work(Link(client, receive))), client._disconnected]
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        if not tasks[0].done():
            raise LinkError("the connection was closed")
        tasks[0].result()
        with contextlib.suppress(aiomqtt.MqttError):
            await client.__aexit__(None, None, None)
    finally:
        for task in tasks:
            task.cancel()
        # Closing without a goodbye makes the broker send the last will.
        client._client._sock_close()
        await asyncio.gather(*tasks, return_exceptions=True)
