"""Every party's emulated mounts and controller, on ports in the source's folder."""

import random
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path
from typing import NamedTuple

from framefree_shared.files import file_errors
from framefree_shared.quantum.axes import AXES, Axis
from framefree_shared.quantum.plates import Angles
from framefree_source.controller_optics import SimulatedController
from framefree_source.emulators.apt import AptUnit, PaddleUnit
from framefree_source.emulators.elliptec import ElliptecBus, Unit, ell18, slider
from framefree_source.emulators.terminal import Motor, Terminal
from framefree_source.emulators.voltages import CellUnit, EpcUnit
from framefree_source.scenario import Arm, Scenario

_PORTS = "ports"


class Mounts(NamedTuple):
    """The motors of one party's emulated mounts."""

    quarter: Motor
    half: Motor
    slide: Motor

    def plates(self) -> tuple[Angles, Axis | None]:
        """Return the plates' angles, and the filter's axis or None if the filter is out."""
        filter_axis = AXES["z"] if self.slide.angle_deg > 15 else None
        return (self.quarter.angle_deg, self.half.angle_deg), filter_axis


def mount_tables(kind: str, party: str, source: str) -> dict[str, dict[str, str]]:
    """Return the tables under [bench] that connect a party to its emulated mounts, by role."""
    bus = _port(source, party, "bus")
    tables = {
        role: {"driver": kind, "port": bus, "address": str(address)}
        if kind == "elliptec"
        else {"driver": kind, "port": _port(source, party, role)}
        for address, role in enumerate(("quarter", "half"))
    }
    return tables | {"filter": {"driver": "ell6", "port": bus, "address": "2"}}


def _port(source: str, party: str, device: str) -> str:
    """Return the path of an emulated device's port, relative to the party's folder."""
    return f"../{source}/{_PORTS}/{party}-{device}"


@asynccontextmanager
async def emulated_rig(
    kind: str, scenario: Scenario, parties: Sequence[str], folder: Path, seed: int | None
) -> AsyncIterator[dict[str, Mounts]]:
    """Switch on every party's emulated mounts, and link their ports into the source's folder."""
    rig, seeds = {}, random.Random(seed)
    async with AsyncExitStack() as stack:
        for party in parties:
            motors = _three_motors(scenario.arm(party, parties), seeds)
            quarter, half, slide = rig[party] = Mounts(*motors)
            units = {"2": slider(slide)}
            terminals: dict[str, Terminal] = {"bus": ElliptecBus(units)}
            if kind == "elliptec":
                units |= {"0": Unit(quarter), "1": ell18(half)}
            else:
                for each in (quarter, half):  # unlike Elliptec units, these do not home themselves
                    each.angle_deg = each.rng.uniform(0, 360)
                terminals["quarter"] = AptUnit(quarter, "K10CR1")
                terminals["half"] = AptUnit(half, "KDC101")
            for name, terminal in terminals.items():
                await stack.enter_async_context(linked(terminal, folder, party, name))
        yield rig


def controller_table(kind: str, party: str, source: str) -> dict[str, object]:
    """Return the [bench.controller] table that connects a party to its emulated controller."""
    port = _port(source, party, "controller")
    if kind != "plates":
        return {"driver": kind, "port": port}
    mounts = [{"driver": "elliptec", "port": port, "address": str(n)} for n in range(3)]
    return {"driver": kind, "mounts": mounts}


def controller_emulator(arm: Arm, controller: SimulatedController, seed: int | None) -> Terminal:
    """Return the emulated device that moves this simulated controller."""
    rng = random.Random(seed)
    if arm.controller in ("oz-epc", "s-fifteen"):
        unit = EpcUnit if arm.controller == "oz-epc" else CellUnit
        return unit(controller.set_drive, arm.misbehaviour, rng)

    def changed() -> None:
        controller.set_drive([motor.angle_deg for motor in motors])

    motors = _three_motors(arm, rng)
    for motor in motors:
        motor.on_change = changed
    changed()
    if arm.controller == "mpc320":
        return PaddleUnit(motors)
    return ElliptecBus({str(address): Unit(motor) for address, motor in enumerate(motors)})


def _three_motors(arm: Arm, seeds: random.Random) -> list[Motor]:
    times = arm.plate_start_s, arm.plate_speed_deg_per_s
    return [Motor(*times, arm.misbehaviour, random.Random(seeds.random())) for _ in range(3)]


@asynccontextmanager
async def linked(terminal: Terminal, folder: Path, party: str, device: str) -> AsyncIterator[None]:
    """Switch on a party's emulated device, and link its port into the source's folder."""
    link = folder / _PORTS / f"{party}-{device}"
    async with terminal:
        with file_errors(link, "write"):
            link.parent.mkdir(exist_ok=True)
            link.unlink(missing_ok=True)
            link.symlink_to(terminal.port)
        try:
            yield
        finally:
            link.unlink(missing_ok=True)
