"""A pure-Python broker for the demo. It authenticates nobody, so it listens on loopback only."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from amqtt.broker import Broker

from framefree_shared.config.broker import LOOPBACK
from framefree_shared.errors import LinkError


@asynccontextmanager
async def embedded_broker(port: int) -> AsyncIterator[None]:
    for noisy in ("amqtt", "transitions"):
        logging.getLogger(noisy).setLevel(logging.CRITICAL)
    anonymous = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
    listener = {"type": "tcp", "bind": f"{LOOPBACK}:{port}"}
    broker = Broker({"listeners": {"default": listener}, "plugins": anonymous})
    try:
        await broker.start()
    except Exception as error:  # amqtt wraps the socket's error in types of its own
        raise LinkError(f"The embedded broker cannot use port {port}. Try again.") from error
    try:
        yield
    finally:
        with suppress(TimeoutError):  # it waits for ever on a client that never spoke
            await asyncio.wait_for(broker.shutdown(), 2)
