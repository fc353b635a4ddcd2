"""A node's dispatcher, which checks all that arrives and hands it to the right connection."""

import asyncio
import logging
import math
import secrets
from collections import deque
from collections.abc import Awaitable, Callable, Collection
from contextlib import AsyncExitStack
from typing import Any, NoReturn, Self

from framefree_shared.channel import versions
from framefree_shared.channel.connection import Connection
from framefree_shared.channel.loops import Background
from framefree_shared.channel.transport import Transport
from framefree_shared.errors import BadMessage, Busy, FramefreeError, LinkError, PeerDown
from framefree_shared.limits import MAX_PARTIES
from framefree_shared.progress import doing
from framefree_shared.protocol.envelope import (
    PROTOCOL_VERSION,
    Envelope,
    Header,
    UntrustedKey,
    seal,
    unseal,
)
from framefree_shared.protocol.keys import Identity
from framefree_shared.protocol.messages import Hello, decode

log = logging.getLogger(__name__)

# Outlasts a 10 s partition of bridged brokers, from which Mosquitto needs some 16 s to recover.
DEFAULT_TIMEOUT_S = 30.0
_TICK_S = 0.25
_FAREWELL_S = 1.0
_COMPLAINT_GAP_S = 5.0
_MAX_UNPROVEN = 64
_REMEMBERED_RUNS = 4096
_SAME_KEYS = (
    "Install the latest bundle on both nodes, or use folders that one `framefree init` wrote."
)


class Dispatcher:
    """Owns a node's connections: opens them, accepts them, and routes envelopes to them.

    It works only inside its `async with`.
    """

    def __init__(
        self, identity: Identity, transport: Transport, timeout_s: float = DEFAULT_TIMEOUT_S
    ) -> None:
        self.identity = identity
        self._transport = transport
        self.timeout_s = timeout_s
        self._connections: dict[bytes, Connection] = {}
        self._past_runs: deque[bytes] = deque(maxlen=_REMEMBERED_RUNS)
        self._answers: deque[Envelope] = deque(maxlen=2 * MAX_PARTIES)
        self._allowed_parties: Collection[tuple[str, ...]] = ()
        self._callers: asyncio.Queue[Connection] = asyncio.Queue()
        self._complained_s: dict[str, float] = {}

    async def __aenter__(self) -> Self:
        self._stack = AsyncExitStack()
        background = await self._stack.enter_async_context(Background())
        for work in (self._dispatch(), self._tick()):
            background.start(work).add_done_callback(self._abort_runs)
        self._stack.push_async_callback(self._wait_for_last_messages)
        return self

    async def __aexit__(self, *outcome: Any) -> None:
        await self._stack.__aexit__(*outcome)

    def _abort_runs(self, task: asyncio.Task[None]) -> None:
        """Tell the peers if this task has failed. Otherwise they would take it for a stop."""
        if not task.cancelled() and (failure := task.exception()):
            for connection in self._connections.values():
                connection.abort(failure)

    async def _wait_for_last_messages(self) -> None:
        """Wait briefly, since a last verdict or abort may still be on its way."""
        for _step in range(100):
            if all(c.over or not c.proven for c in self._connections.values()):
                break
            await asyncio.sleep(_FAREWELL_S / 100)

    def call(self, *peers: str) -> Connection:
        """Open a connection to these peers for a new run. Raise PeerDown if one has no key."""
        for peer in peers:
            if peer not in self.identity.trust:
                raise PeerDown(
                    f"{peer} has no trusted key: it has been revoked, or has yet to get one. "
                    "See `framefree keys show`."
                )
        return self._open(secrets.token_bytes(16), (self.identity.name, *peers))

    async def serve(
        self,
        allowed_parties: Collection[tuple[str, ...]],
        answer: Callable[[Connection], Awaitable[None]],
    ) -> NoReturn:
        """Answer each call among the `allowed_parties` lists of parties, in a task of its own."""
        self._allowed_parties = allowed_parties
        async with Background() as answers:
            try:
                while True:
                    answers.start(self._answer(await self._callers.get(), answer))
            finally:
                self._allowed_parties = ()

    async def _answer(
        self, connection: Connection, answer: Callable[[Connection], Awaitable[None]]
    ) -> None:
        caller = connection.parties[0]
        try:
            await answer(connection)
        except FramefreeError as error:
            matters = connection.proven and not isinstance(error, Busy)
            level = logging.WARNING if matters else logging.DEBUG
            log.log(level, "A run with %s failed. %s", caller, error, extra={"event": "fault"})
        except Exception:  # one run's bug must not take the node away from later runs
            log.exception("A run with %s hit a fault in framefree. Please report it.", caller)

    def _open(self, run: bytes, parties: tuple[str, ...]) -> Connection:
        self._connections[run] = Connection(self.identity, self._transport, run, parties)
        return self._connections[run]

    async def _tick(self) -> None:
        with doing() as waiting:
            while True:
                await asyncio.sleep(_TICK_S)
                self._forget_ended()
                for connection in self._connections.values():
                    connection.tick(self.timeout_s)
                remarks = (each.silence(self.timeout_s) for each in self._connections.values())
                waiting.say(next(filter(None, remarks), ""))

    def _forget_ended(self) -> None:
        for run, connection in list(self._connections.items()):
            if connection.over:
                del self._connections[run]
                self._past_runs.append(run)

    async def _dispatch(self) -> None:
        while True:
            data = await self._transport.receive()
            try:
                self._route(unseal(data, self.identity.trust))
            except BadMessage as error:
                if self._may_complain("log"):
                    log.warning("Dropped a message: %s.", error, extra={"event": "dropped"})
                if isinstance(error, UntrustedKey):
                    self._refuse_stranger(error.header, str(error))

    def _route(self, envelope: Envelope) -> None:
        header = envelope.header
        if self.identity.name not in header.recipients:
            raise BadMessage(f"{header.sender} addressed it to another node")
        connection = self._connections.get(header.run)
        if header.version != PROTOCOL_VERSION:
            self._meet_other_version(envelope, connection)
        elif header.kind == "stranger":
            if connection and header.sender in connection.parties:
                self._hear_refusal(envelope, connection)
        elif connection:
            connection.deliver(envelope)
        elif header.kind == "message" and header.sequence == 0:
            self._admit(envelope)

    def _meet_other_version(self, envelope: Envelope, connection: Connection | None) -> None:
        """End our own call, or refuse the peer's, with both versions named."""
        header, error = envelope.header, versions.mismatch(self.identity, envelope)
        is_greeting = header.kind == "message" and header.sequence == 0
        if not is_greeting or versions.is_probe(envelope) or header.run in self._past_runs:
            return
        if connection is None:
            self._transport.send(header.sender, versions.refusal(self.identity, envelope).data)
            if self._may_complain("version"):
                log.warning("%s", error, extra={"event": "fault"})
        elif connection.awaits_greeting(header.sender):
            connection.fail(error)

    def _admit(self, envelope: Envelope) -> None:
        """Open a connection for a caller's greeting, if this node serves that list of parties."""
        header = envelope.header
        self._forget_ended()
        if not self._allowed_parties or header.run in self._past_runs:
            return
        parties = decode(envelope.body, [Hello]).parties
        if header.sender != parties[0]:
            self._answers.append(envelope)  # to a call that has ended, or has yet to arrive
            return
        if parties not in self._allowed_parties:
            raise BadMessage(f"this node's configuration has no run among {', '.join(parties)}")
        # Replayed greetings are cheap to send, so they may not pile up.
        unproven = [c for c in self._connections.values() if not c.proven]
        for stale in unproven[: max(0, len(unproven) + 1 - _MAX_UNPROVEN)]:
            stale.fail(LinkError("It never got past its greeting."))
        connection = self._open(header.run, parties)
        connection.deliver(envelope)
        for answer in self._answers:
            if answer.header.run == header.run:
                connection.deliver(answer)
        self._callers.put_nowait(connection)

    def _refuse_stranger(self, claim: Header, cause: str) -> None:
        """Tell a node with the wrong key why it gets nowhere. The claim is unproven."""
        if claim.sender not in self.identity.trust or claim.sender == self.identity.name:
            return
        connection = self._connections.get(claim.run)
        if connection and claim.sender in connection.parties:
            connection.suspicion = f"An answer came, but {cause}. {_SAME_KEYS}"
        if claim.kind != "stranger" and self._may_complain(f"to {claim.sender}"):
            notice = seal(self.identity, "stranger", claim.run, {claim.sender: 0}, claim.key)
            self._transport.send(claim.sender, notice.data)

    def _hear_refusal(self, notice: Envelope, connection: Connection) -> None:
        """Fail the connection if a peer's notice says that it does not trust this node's key."""
        # A forger can provoke a notice only about some other key, so this cannot end a good run.
        if notice.body == self.identity.public.fingerprint:
            connection.fail(
                LinkError(
                    f"{notice.header.sender} does not trust this node's signing key "
                    f"({notice.body.hex()}). {_SAME_KEYS}"
                )
            )

    def _may_complain(self, where: str) -> bool:
        now_s = asyncio.get_running_loop().time()
        if now_s - self._complained_s.get(where, -math.inf) < _COMPLAINT_GAP_S:
            return False
        self._complained_s[where] = now_s
        return True
