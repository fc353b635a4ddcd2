"""How `check` asks the monitor that holds a folder for a check now.

The monitor listens on loopback. It writes its port and two secrets into a file that only its own
user can read. The caller shows one secret, and the monitor the other, so that no other program on
the machine can ask, or answer. The two may differ in release, so these lines must not change.
"""

import asyncio
import secrets
from collections.abc import AsyncIterator, Callable, Coroutine, Sequence
from contextlib import ExitStack, asynccontextmanager, closing, suppress
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from framefree_monitor.checkup import Checkup
from framefree_shared.channel.loops import alongside
from framefree_shared.config.broker import LOOPBACK
from framefree_shared.errors import InputError, LinkError
from framefree_shared.evidence.counts import Step
from framefree_shared.files import read_exact_text, write_file
from framefree_shared.limits import MAX_MESSAGE_BYTES
from framefree_shared.models import Model
from framefree_shared.options import DeclaredClocks
from framefree_shared.presentation.result import Result
from framefree_shared.progress import doing

_PATIENCE_S = 3.0

Answer = tuple[Checkup, Result | None]


class CheckRequest(Model):
    """Which link to check, and the options that override the monitor's own."""

    link: str | None
    thresholds: dict[str, object]  # only those that were given, which a model would not keep
    clocks: DeclaredClocks


# Takes a request in. Gives its time limit in seconds, and the work of waiting for its answer.
Accept = Callable[[CheckRequest], tuple[float, Coroutine[Any, Any, Answer]]]


class _Address(Model):
    format: Literal[1] = 1
    port: Annotated[int, Field(ge=1, le=65535)]
    asking: str
    answering: str


class _Reply(Model):
    """One line from the monitor. It first sends the time limit or a refusal, then the answer."""

    limit_s: float = 0.0
    refusal: str | None = None
    checkup: Checkup | None = None
    result: dict[str, Any] | None = None


def address_files(folder: Path, history: Path) -> tuple[Path, Path]:
    """Return where a monitor leaves its address: in the folder or, failing that, by its history."""
    return folder / "monitor.address", history.with_name(f"{history.name}.address")


@asynccontextmanager
async def taking_requests(files: Sequence[Path], accept: Accept) -> AsyncIterator[None]:
    """Listen for requests, with the address in the first of these files that can be written."""
    answers: set[asyncio.Task[None]] = set()

    def connect(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        answers.add(task := asyncio.create_task(_answer(reader, writer, address, accept)))
        task.add_done_callback(answers.discard)

    server = await asyncio.start_server(connect, LOOPBACK, 0)
    with closing(server), ExitStack() as stack:
        port = server.sockets[0].getsockname()[1]
        address = _Address(port=port, asking=secrets.token_hex(), answering=secrets.token_hex())
        for path in files:
            with suppress(InputError):
                write_file(path, address.model_dump_json().encode(), private=True)
                stack.callback(path.unlink, missing_ok=True)
                break
        try:
            yield
        finally:
            for task in answers:
                task.cancel()


async def _answer(
    reader: asyncio.StreamReader, writer: asyncio.StreamWriter, address: _Address, accept: Accept
) -> None:
    with closing(writer), suppress(OSError, ValueError):
        async with asyncio.timeout(_PATIENCE_S):
            if not secrets.compare_digest(await reader.readline(), _line(address.asking)):
                return
            writer.write(_line(address.answering))
            request = CheckRequest.model_validate_json(await reader.readline())
        try:
            limit_s, answer = accept(request)
            writer.write(_line(_Reply(limit_s=limit_s).model_dump_json()))
            async with alongside(_until_closed(reader)):
                checkup, result = await answer
            reply = _Reply(checkup=checkup, result=result.to_dict() if result else None)
        except InputError as error:
            reply = _Reply(refusal=str(error))
        writer.write(_line(reply.model_dump_json()))
        await writer.drain()


async def _until_closed(reader: asyncio.StreamReader) -> None:
    await reader.read(1)
    raise ConnectionResetError("the caller has gone")


async def ask_monitor(files: Sequence[Path], request: CheckRequest) -> Answer | None:
    """Have the folder's monitor check a link now. Return None if no monitor answers."""
    for path in files:
        with ExitStack() as stack:
            try:
                address = _Address.model_validate_json(read_exact_text(path))
                async with asyncio.timeout(_PATIENCE_S):
                    reader, writer = await asyncio.open_connection(
                        LOOPBACK, address.port, limit=MAX_MESSAGE_BYTES
                    )
                    stack.enter_context(closing(writer)).write(_line(address.asking))
                    if await reader.readline() != _line(address.answering):
                        continue
            except (InputError, OSError, ValueError):  # a monitor that was killed leaves its file
                continue
            writer.write(_line(request.model_dump_json()))
            return await _await_answer(reader)
    return None


async def _await_answer(reader: asyncio.StreamReader) -> Answer:
    reply = _Reply()
    with doing("The monitor is checking the link"):
        while reply.checkup is None:
            try:
                line = await asyncio.wait_for(reader.readline(), reply.limit_s + _PATIENCE_S)
                reply = _Reply.model_validate_json(line)
            except (OSError, ValueError) as error:
                raise LinkError(
                    "The monitor gave no answer. It has stopped, or has started afresh with new "
                    "keys. Check again."
                ) from error
            if reply.refusal:
                raise InputError(reply.refusal)
    if (fields := reply.result) is None:
        return reply.checkup, None
    fields["steps"] = [Step(**step) for step in fields["steps"]]
    return reply.checkup, Result(**fields)


def _line(text: str) -> bytes:
    return f"{text}\n".encode()
