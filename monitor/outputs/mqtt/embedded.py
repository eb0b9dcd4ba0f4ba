"""A broker inside this process, for the demonstration. A ward needs a real one."""

import contextlib
import logging
import socket
from collections.abc import AsyncIterator

from dsp.errors import InputError


@contextlib.asynccontextmanager
async def embedded_broker(port: int = 0) -> AsyncIterator[str]:
    """Listen on loopback, without passwords; port 0 is any free one. Gives the broker's URL."""
    from amqtt.broker import Broker
    from amqtt.errors import BrokerError

    for name in ("amqtt", "transitions"):  # they warn of every client that leaves
        logging.getLogger(name).setLevel(logging.CRITICAL)
    if not port:
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
    broker = Broker(
        {
            "listeners": {"default": {"type": "tcp", "bind": f"127.0.0.1:{port}"}},
            "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
        }
    )
    try:
        await broker.start()
    except BrokerError as error:
        raise InputError(f"cannot start the MQTT broker on port {port}: {error.__cause__ or error}") from None
    try:
        yield f"mqtt://127.0.0.1:{port}"
    finally:
        await broker.shutdown()
