"""The commands that serve until they are stopped."""

import asyncio
from functools import partial

from framefree_broker.mqtt.process import run_mosquitto
from framefree_cli import flags, logs
from framefree_cli.logs import ServerOptions, until_stopped
from framefree_cli.output import print_json, print_verdict_line, with_flags
from framefree_node.folder import with_new_keys
from framefree_node.jobs.follow import follow_from_folder
from framefree_node.jobs.lead import Recording
from framefree_node.jobs.source import serve_source
from framefree_node.options import LightOptions, NodeOptions, SimulatedBenchOptions
from framefree_shared.channel.loops import run_blocking
from framefree_shared.models import checked
from framefree_shared.options import SimulationOptions
from framefree_shared.presentation.result import Result


def broker(folder: flags.Folder, server: ServerOptions) -> None:
    """Start Mosquitto from the broker's folder."""
    logs.set_up_server(server)
    with until_stopped():
        run_mosquitto(folder, server.heartbeat)


def source(
    folder: flags.Folder,
    light: LightOptions,
    simulation: SimulationOptions,
    server: ServerOptions,
    timeout_s: flags.Timeout = None,
) -> None:
    """Serve simulated or replayed light."""
    logs.set_up_server(server)
    node = checked(NodeOptions, **simulation.given, timeout_s=timeout_s, heartbeat=server.heartbeat)
    serve = partial(serve_source, folder, light, node, logs.announce)
    with until_stopped():
        run_blocking(with_new_keys(folder, serve))


def bob(
    folder: flags.Folder,
    bench: SimulatedBenchOptions,
    server: ServerOptions,
    record: flags.Record = None,
    overwrite: flags.Overwrite = False,
    json: flags.Json = False,
    history: flags.HistoryFile = None,
    timeout_s: flags.Timeout = None,
) -> None:
    """Answer Alice's runs as Bob or a further party, and tell each verdict and check."""
    logs.set_up_server(server)
    node = checked(NodeOptions, **bench.given, timeout_s=timeout_s, heartbeat=server.heartbeat)
    recorder = Recording(record, overwrite).recorder()

    def show(result: Result) -> None:
        result = with_flags(result)
        if logs.is_structured():
            fields = {
                "event": "verdict",
                "link": "/".join(result.signed_by),
                "verdict": result.verdict,
            }
            logs.log.info("%s", result.reason, extra=fields | {"warnings": result.warnings})
        if json or not logs.is_structured():
            (print_json if json else print_verdict_line)(result)

    serve = partial(
        follow_from_folder, folder, node, recorder, logs.announce, show, logs.log_checkup, history
    )
    with until_stopped():
        run_blocking(with_new_keys(folder, serve))


def demo_broker(port: int) -> None:
    """Run the demo's own broker, on loopback."""
    from framefree_broker.mqtt.embedded import embedded_broker  # only this process needs amqtt

    logs.set_up_server(ServerOptions())

    async def serve() -> None:
        async with embedded_broker(port):
            logs.announce("broker")
            await asyncio.Event().wait()

    with until_stopped():
        run_blocking(serve())
