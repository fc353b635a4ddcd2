"""What `demo` runs: child processes with throw-away keys, and the demos of a link's health."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from framefree_broker.deploy.sites import SOURCE
from framefree_cli.align import show_alignment
from framefree_cli.flags import arguments_for
from framefree_cli.logs import READY, ServerOptions, set_up_server
from framefree_cli.servers import watch
from framefree_node.options import (
    EmulationOptions,
    LightOptions,
    NodeOptions,
    SimulatedBenchOptions,
    number_of_runs,
)
from framefree_node.provisioning import write_plain_network
from framefree_node.service.scheduler import MonitorOptions
from framefree_shared.config.broker import LOOPBACK, BrokerConfig, free_port
from framefree_shared.config.health import AlarmThresholds, AlignConfig, MonitorConfig
from framefree_shared.config.node import LightConfig
from framefree_shared.errors import InputError, LinkError
from framefree_shared.models import checked
from framefree_shared.options import DeclaredClocks, Flag, Options, SimulationOptions
from framefree_shared.progress import doing

_START_TIMEOUT_S = 120.0


class LinkDemoOptions(Options):
    """The options that make `demo` watch or align a link, in place of a run."""

    monitor: Annotated[bool, Flag("", "For demo: watch a troubled link on the dashboard.")] = False
    port: Annotated[
        int | None, Flag("P", "With `monitor`: the dashboard's port.", "a free one")
    ] = None
    align: Annotated[
        bool, Flag("", "For demo: align a wandering link once or, with `monitor`, hold it.")
    ] = False

    def check_usage(self, is_demo: bool, others: Mapping[str, object]) -> None:
        """Raise InputError if this demo cannot run, or has no use for one of the other options."""
        only_aligns = self.align and not (self.monitor or self.port)
        mode = "--align" if only_aligns else "--monitor"
        if not (is_demo and (only_aligns or self.monitor)):
            what = "An alignment" if only_aligns else "The dashboard"
            raise InputError(f"{what} runs in real time. Use `framefree demo {mode}`.")
        usable = {"state", "scenario", "choices", "seed"}
        usable |= {"runs", "pairs"} if self.monitor else set()
        usable |= {"controller"} if self.align else set()
        for name, value in others.items():
            if value and name not in usable:
                raise InputError(f"`{name}` has no effect with {mode}. Leave it out.")


def show_link_demo(
    demo: LinkDemoOptions,
    light: LightOptions,
    devices: EmulationOptions,
    bench: SimulatedBenchOptions,
    clocks: DeclaredClocks,
    pairs: int | None,
    rounds: int | None,
    as_json: bool,
) -> None:
    """Watch a troubled link on the dashboard, or align a wandering one, or both."""
    if demo.align:
        light = light.model_copy(update={"scenario": light.scenario or "wandering"})
    else:
        light = light.model_copy(update={"state": light.state or "troubled"})
        bench = bench.model_copy(update={"frames": "aligned"})
    node = checked(NodeOptions, **bench.given, clocks=clocks)
    if light.source_model(node).parties > 2:
        raise InputError("A link's health needs two parties. Give another --state.")
    if not demo.monitor:
        with demo_network(2, light, devices, bench, quiet=as_json) as folder:
            show_alignment(folder, None, AlignConfig(), AlarmThresholds(), node, as_json)
    set_up_server(ServerOptions())
    every_s = 5.0 if demo.align else 2.0
    options = MonitorOptions(
        checked(MonitorConfig, every_s=every_s, port=demo.port or 0, align=demo.align),
        checked(AlarmThresholds, name="Demo link", pairs=pairs),
        AlignConfig(max_share=0.2) if demo.align else AlignConfig(),
        node,
        rounds=None if rounds is None else number_of_runs(rounds),
    )
    with demo_network(2, light, devices, bench, quiet=as_json) as folder:
        watch(folder, options, as_json)


@dataclass(frozen=True)
class _Child:
    name: str
    process: subprocess.Popen[bytes]
    log: Path


@contextmanager
def demo_network(
    parties: int,
    light: LightOptions,
    devices: EmulationOptions,
    bench: SimulatedBenchOptions,
    quiet: bool,
) -> Iterator[Path]:
    """Start the broker, source and followers, and yield Alice's folder once all are ready."""
    with ExitStack() as stack:
        root = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="framefree-")))
        port = free_port()
        broker = BrokerConfig(host=LOOPBACK, port=port, tls=False)
        # This state sets how many folders there are. --state or --replay overrides it below.
        usual = "bell" if parties == 2 else f"ghz:{parties}"
        config = checked(LightConfig, state=usual, **devices.given)
        names = write_plain_network(root, broker, config).links[0].parties
        for_source = [*arguments_for(light, LightOptions), *arguments_for(bench, SimulationOptions)]
        for_benches = list(arguments_for(bench, SimulatedBenchOptions))
        commands = {
            "broker": ["demo-broker", str(port)],
            SOURCE: ["source", str(root / SOURCE), *for_source],
            **{n: ["bob", str(root / n), *for_benches] for n in names[1:]},
        }
        children = []
        for name, command in commands.items():
            children.append(stack.enter_context(_child(name, root, command)))
            if devices.given and name == SOURCE:  # the others open its ports as they start
                _await_ready(children[-1])
        for child in children:
            _await_ready(child)
        if not quiet:
            started = ", ".join(f"{child.name} ({child.process.pid})" for child in children)
            print(
                f"Alice leads from this process, over MQTT on {LOOPBACK}:{port}.", file=sys.stderr
            )
            print(f"Other processes: {started}.", file=sys.stderr)
        yield root / names[0]


@contextmanager
def _child(name: str, root: Path, arguments: list[str]) -> Iterator[_Child]:
    log = root / f"{name}.log"
    # -P keeps files in the user's working folder from shadowing modules.
    command = [sys.executable, "-P", "-m", "framefree_cli", "--lifeline", *arguments]
    with (
        log.open("wb") as errors,
        subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=errors
        ) as process,
    ):
        try:
            yield _Child(name, process, log)
        finally:
            process.kill()


@doing("Starting the broker, the source and the followers")
def _await_ready(child: _Child) -> None:
    deadline_s = time.monotonic() + _START_TIMEOUT_S
    while True:
        has_ended = child.process.poll() is not None
        said = child.log.read_text(errors="replace")
        if READY in said and not has_ended:
            return
        if has_ended or time.monotonic() > deadline_s:
            last = said.strip().rpartition("\n")[2].removeprefix("framefree: ")
            raise LinkError(f"The demo's {child.name} did not start. {last or 'Try again.'}")
        time.sleep(0.02)
