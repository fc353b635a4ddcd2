"""How the MQTT transport loses its broker, and comes back."""

import asyncio
import gc
import socket

import aiomqtt

from framefree_shared.channel.mqtt import BrokerAddress, MqttTransport
from framefree_shared.channel.sockets import lose_quietly
from tests.support.world import virtually


class OneNameBroker:
    """Drops a name's connection when another is made, as Mosquitto does. It has no sockets."""

    def __init__(self, monkeypatch):
        self.is_up, self.times_s, self.dropped = True, [], asyncio.Event()

        async def connect(transport):
            if not self.is_up:
                raise aiomqtt.MqttError("refused")
            self.drop()
            self.times_s.append(asyncio.get_running_loop().time())
            transport._accepted_s, transport._trouble = self.times_s[-1], None
            transport._started.set()
            await self.dropped.wait()
            raise aiomqtt.MqttError("dropped")

        monkeypatch.setattr(MqttTransport, "_connect", connect)

    def drop(self):
        self.dropped.set()
        self.dropped = asyncio.Event()


def bob():
    return MqttTransport("bob", BrokerAddress("127.0.0.1", 1, None), 5)


def test_two_nodes_with_one_name_back_off_and_say_why(monkeypatch, caplog):
    async def work():
        async with bob(), bob():
            await asyncio.sleep(600)

    broker = OneNameBroker(monkeypatch)
    virtually(work())
    assert sum(time_s < 41 for time_s in broker.times_s) <= 12
    assert len(broker.times_s) <= 32
    assert "runs as bob elsewhere" in caplog.text


def test_a_broker_that_restarts_again_and_again_is_found_at_once(monkeypatch, caplog):
    async def work():
        async with bob() as transport:
            for _ in range(8):
                broker.is_up = False
                broker.drop()
                await asyncio.sleep(0.5)
                broker.is_up = True
                await asyncio.sleep(1)
                assert transport.connected

    broker = OneNameBroker(monkeypatch)
    virtually(work())
    assert "elsewhere" not in caplog.text


async def test_a_connection_that_is_lost_just_after_a_write_leaves_no_traceback(caplog):
    client = aiomqtt.Client("127.0.0.1", 1)
    lose_quietly(client)
    paho = client._client
    paho._sock, far = socket.socketpair()
    far.close()
    client._connected.set_result(None)
    paho.publish("topic", b"data")

    paho.loop_read()
    assert client._disconnected.done()
    await asyncio.sleep(0)
    del client, paho
    gc.collect()
    assert caplog.text == ""
