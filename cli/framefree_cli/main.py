"""The entry point: the commands, and how errors and signals end the process."""

import io
import logging
import os
import signal
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from framefree.errors import FramefreeError, printable
from framefree_cli import files, runs, servers

INTERRUPTED = 130

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command("demo", help="Run a broker, the source, Alice and Bob as processes on this machine.")(
    runs.local_runs
)
app.command("simulate", help="Run the same agents in one process, in virtual time.")(
    runs.local_runs
)
for command in (
    files.analyze,
    files.verify,
    files.init,
    servers.broker,
    servers.source,
    servers.bob,
    runs.alice,
):
    app.command()(command)
app.command(hidden=True)(servers.demo_broker)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"framefree {version('framefree')}")
        raise typer.Exit


@app.callback()
def _options(
    _version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
    lifeline: Annotated[bool, typer.Option(hidden=True)] = False,
) -> None:
    """Prove entanglement between labs that share no reference frame.

    Exit status: 0 entangled or done, 1 inconclusive or a failed record, 2 bad input,
    3 a fault of the network, a peer or a device.
    """
    if lifeline:
        servers.stop_when_stdin_closes()


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # a legacy code page may lack ° or ±
    logging.basicConfig(format="%(asctime)s %(message)s", datefmt="%H:%M:%S")
    # A polite kill then unwinds like Ctrl-C: peers are told, and children are stopped.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    try:
        app(prog_name="framefree")
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
    except Exception as error:
        if os.environ.get("FRAMEFREE_DEBUG"):
            raise
        sys.exit(_report(error))


def _report(error: Exception) -> int:
    if isinstance(error, FramefreeError):
        print(f"framefree: {printable(str(error), 4000)}", file=sys.stderr)
        return error.exit_status
    # Python's own status for a crash is 1, which scripts would take for "inconclusive".
    print(
        f"framefree: internal fault: {printable(repr(error))}. Please report it, with what the "
        "same command prints when FRAMEFREE_DEBUG=1 is set.",
        file=sys.stderr,
    )
    return FramefreeError.exit_status
