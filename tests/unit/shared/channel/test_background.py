"""Work in the background that fails ends its body, with its own error."""

import asyncio
import sys

import pytest
import uvicorn

from framefree_monitor.board import Board
from framefree_monitor.store import CheckupStore
from framefree_monitor.web import serving
from framefree_shared.channel.dispatcher import Dispatcher
from framefree_shared.channel.loops import Background, alongside
from framefree_shared.channel.mqtt import BrokerAddress, MqttTransport
from framefree_shared.errors import FramefreeError, InputError, LinkError
from framefree_source.emulators.terminal import Terminal
from framefree_source.server import Source
from tests.support.network import invoke
from tests.support.world import run, virtually


async def fail(*_):
    await asyncio.sleep(0)
    raise ZeroDivisionError


async def for_ever():
    async with asyncio.timeout(60):
        await asyncio.Event().wait()


def test_a_failure_ends_the_body_and_leaves_its_task_usable():
    async def scenario():
        with pytest.raises(ZeroDivisionError):
            async with alongside(fail(), for_ever()):
                await for_ever()
        with pytest.raises(TimeoutError):
            await for_ever()
        return asyncio.current_task().cancelling()

    assert virtually(scenario()) == 0


def test_a_failure_during_the_cleanup_is_raised_or_else_logged(caplog):
    async def untidy():
        try:
            await for_ever()
        finally:
            await fail()

    async def scenario(own_error):
        async with alongside(untidy()):
            await asyncio.sleep(0)
            if own_error:
                raise own_error

    with pytest.raises(ZeroDivisionError):
        virtually(scenario(None))
    assert not caplog.text
    with pytest.raises(KeyError):
        virtually(scenario(KeyError()))
    assert "ZeroDivisionError" in caplog.text


@pytest.mark.parametrize(
    ("owner", "name"), [(Dispatcher, "_dispatch"), (Dispatcher, "_tick"), (Source, "serve")]
)
def test_a_simulation_ends_with_its_failed_task_and_not_with_a_time_out(monkeypatch, owner, name):
    monkeypatch.setattr(owner, name, fail)
    with pytest.raises(ZeroDivisionError):
        run()


def test_a_failed_server_gives_its_own_exit_status(monkeypatch):
    async def refuse(_):
        raise InputError("No such light.")

    monkeypatch.setattr(Source, "serve", refuse)
    assert invoke("simulate").exception.exit_status == 2


def test_the_peer_hears_of_a_failed_dispatcher_as_a_bug(monkeypatch):
    route, heard = Dispatcher._route, []

    def break_at_bob(self, envelope):
        if self.identity.name == "bob" and b"Count" in envelope.body:
            raise ZeroDivisionError
        route(self, envelope)

    monkeypatch.setattr(Dispatcher, "_route", break_at_bob)
    monkeypatch.setattr(
        "framefree_shared.channel.connection.error_for",
        lambda abort, sender: heard.append((sender, abort.code)) or LinkError(),
    )
    with pytest.raises(ZeroDivisionError):
        run()
    assert {code for sender, code in heard if sender == "bob"} == {"bug"}


async def test_a_transport_that_fails_once_connected_ends_its_body(monkeypatch):
    inside = asyncio.Event()

    async def connect(self):
        self._started.set()
        await inside.wait()
        await fail()

    monkeypatch.setattr(MqttTransport, "_connect", connect)
    with pytest.raises(ZeroDivisionError):
        async with MqttTransport("alice", BrokerAddress("127.0.0.1", 1, None), 1):
            inside.set()
            await for_ever()


@pytest.mark.parametrize("in_task", [True, False])
async def test_an_emulator_that_fails_ends_its_body(in_task):
    class Broken(Terminal):
        def take(self, data):
            self.begin(fail()) if in_task else 1 / 0
            return b""

    with pytest.raises(ZeroDivisionError):
        async with Broken() as terminal:
            with open(terminal.port, "wb", buffering=0) as port:  # noqa: PTH123
                port.write(b"?")
            await for_ever()


@pytest.mark.parametrize("ending", [lambda *_: 1 / 0, lambda *_: sys.exit(1), lambda *_: None])
async def test_a_web_server_that_stops_ends_the_monitor(monkeypatch, tmp_path, ending):
    monkeypatch.setattr(uvicorn.Server, "run", ending)
    board = Board(CheckupStore(tmp_path / "history", "alice", 1), "alice")
    with pytest.raises(FramefreeError, match="dashboard's server has stopped"):
        async with Background() as background:
            with serving(board, "127.0.0.1", 0, background.fail):
                await for_ever()
