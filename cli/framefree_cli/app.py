"""The Typer application, which gathers all the commands."""

from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from framefree_cli import benches, files, health, keys, runs, servers
from framefree_cli import options as o
from framefree_cli.align import align
from framefree_cli.match import match
from framefree_cli.paper import paper
from framefree_shared.errors import FramefreeError
from framefree_shared.spelling import as_flags


class _Commands(TyperGroup):
    """The group of all commands. It makes their errors name flags."""

    def invoke(self, ctx: Any) -> Any:
        try:
            return super().invoke(ctx)
        except FramefreeError as error:
            error.args = (as_flags(str(error)),)
            raise


app = typer.Typer(
    cls=_Commands,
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
app.command(cls=health.Plugin)(health.check)
for command in (
    health.monitor,
    align,
    health.export,
    files.report,
    files.analyze,
    files.verify,
    keys.init,
    servers.broker,
    servers.source,
    servers.bob,
    runs.alice,
    match,
    benches.doctor,
    benches.conform,
    paper,
):
    app.command()(command)
app.add_typer(keys.app, name="keys")
app.command(hidden=True)(servers.demo_broker)


@app.callback()
def _options(
    _version: o.Version = False,
    lifeline: Annotated[bool, typer.Option(hidden=True)] = False,
) -> None:
    """Prove entanglement between labs that share no reference frame.

    Exit status: 0 entangled or done, 1 inconclusive or a failed record, 2 bad input,
    3 a fault of the network, a peer or a device.
    """
    if lifeline:
        servers.stop_when_stdin_closes()
