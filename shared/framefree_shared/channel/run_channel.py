"""A run as one party lives it: every message, sent or heard, passes its referee."""

from collections.abc import AsyncIterator, Callable
from contextlib import AbstractContextManager, asynccontextmanager, nullcontext
from dataclasses import replace

from framefree_shared.channel.connection import Conversation, broke_protocol
from framefree_shared.errors import BadMessage, NotRecorded
from framefree_shared.evidence.result import Result
from framefree_shared.protocol.envelope import Envelope
from framefree_shared.protocol.messages import Message
from framefree_shared.protocol.referee import Referee

Scribe = Callable[[Envelope], None]
# Opens one run's transcript. It is kept only if the context ends without an error. If it
# cannot be kept, the context raises NotRecorded as it ends; the scribe itself never raises.
Recorder = Callable[[], AbstractContextManager[Scribe]]


def no_record() -> AbstractContextManager[Scribe]:
    return nullcontext(lambda envelope: None)


class Dialogue:
    def __init__(self, conversation: Conversation, scribe: Scribe) -> None:
        self.referee = Referee(conversation.parties)
        self._conversation = conversation
        self._scribe = scribe
        self.record_warning: str | None = None  # known only once the run has ended

    def with_record_warning(self, result: Result) -> Result:
        """Return the result of the ended run, with a warning if it is missing from the record."""
        if self.record_warning is None:
            return result
        return replace(result, warnings=[*result.warnings, self.record_warning])

    async def say(self, message: Message) -> None:
        """Speak in turn, and hear out the rest of the round."""
        while self.referee.speaker != self._conversation.name:
            await self.hear()
        envelope = self._conversation.send(message)
        self.referee.take(envelope)
        self._scribe(envelope)
        while self.referee.speaker != self.referee.parties[0]:
            await self.hear()

    async def hear(self) -> Message:
        return self.take(await self._conversation.receive(self.referee.speaker))

    def take(self, envelope: Envelope) -> Message:
        try:
            message = self.referee.take(envelope)
        except BadMessage as error:
            raise broke_protocol(envelope.header.sender, error) from error
        self._scribe(envelope)
        return message


@asynccontextmanager
async def dialogue_in(conversation: Conversation, recorder: Recorder) -> AsyncIterator[Dialogue]:
    async with conversation.held() as greetings:
        try:
            with recorder() as scribe:
                dialogue = Dialogue(conversation, scribe)
                for greeting in greetings:
                    dialogue.take(greeting)
                yield dialogue
        except NotRecorded as error:  # the verdict is signed, and stands
            dialogue.record_warning = str(error)
