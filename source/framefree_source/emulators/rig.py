"""Every party's emulated mounts, on ports in the source's folder."""

import random
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial
from pathlib import Path

from framefree_shared.files import file_errors
from framefree_shared.quantum.axes import AXES, Axis
from framefree_shared.quantum.plates import Angles
from framefree_source.emulators.apt import AptUnit
from framefree_source.emulators.elliptec import ElliptecBus, Unit, ell18, slider
from framefree_source.emulators.terminal import Motor, Terminal
from framefree_source.scenario import Scenario

PORTS = "ports"


class Rig:
    """The motors of every party's emulated mounts."""

    def __init__(self) -> None:
        self.motors: dict[str, list[Motor]] = {}  # a party's quarter, half and filter
        self.on_change: Callable[[str], None] = lambda party: None

    def plates(self, party: str) -> tuple[Angles, Axis | None]:
        """Return a party's plate angles, and its filter's axis or None if the filter is out."""
        quarter, half, slide = self.motors[party]
        return (quarter.angle_deg, half.angle_deg), AXES["z"] if slide.angle_deg > 15 else None


def device_tables(kind: str, party: str, source: str) -> str:
    """Return the tables of a node.toml that connect this party to its emulated mounts."""
    devices = {"filter": ("ell6", "bus", "2")}
    for address, role in enumerate(("quarter", "half")):
        devices[role] = (kind, "bus", str(address)) if kind == "elliptec" else (kind, role, "")
    return "".join(
        f'\n[bench.{role}]\ndriver = "{driver}"\nport = "../{source}/{PORTS}/{party}-{port}"\n'
        + (f'address = "{address}"\n' if address else "")
        for role, (driver, port, address) in sorted(devices.items(), reverse=True)
    )


@asynccontextmanager
async def emulated_rig(
    kind: str, scenario: Scenario, parties: Sequence[str], folder: Path, seed: int | None
) -> AsyncIterator[Rig]:
    """Switch on every party's emulated mounts, and link their ports into the source's folder."""
    rig, seeds = Rig(), random.Random(seed)
    async with AsyncExitStack() as stack:
        for party in parties:
            arm, changed = (
                scenario.arm(party, parties),
                partial(lambda name: rig.on_change(name), party),
            )
            quarter, half, slide = rig.motors[party] = [
                Motor(
                    arm.plate_start_s,
                    arm.plate_speed_deg_per_s,
                    arm.misbehaviour,
                    random.Random(seeds.random()),
                    changed,
                )
                for _ in range(3)
            ]
            units = {"2": slider(slide)}
            terminals: dict[str, Terminal] = {"bus": ElliptecBus(units)}
            if kind == "elliptec":
                units |= {"0": Unit(quarter), "1": ell18(half)}
            else:
                for each in (quarter, half):  # unlike Elliptec units, these do not home themselves
                    each.angle_deg = each.rng.uniform(0, 360)
                terminals |= {
                    "quarter": AptUnit(quarter, "K10CR1"),
                    "half": AptUnit(half, "KDC101"),
                }
            for name, terminal in terminals.items():
                await stack.enter_async_context(terminal)
                link = folder / PORTS / f"{party}-{name}"
                with file_errors(link, "write"):
                    link.parent.mkdir(exist_ok=True)
                    link.unlink(missing_ok=True)
                    link.symlink_to(terminal.port)
                stack.callback(link.unlink, missing_ok=True)
        yield rig
