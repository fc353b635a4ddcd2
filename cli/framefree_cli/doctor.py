"""The commands that examine a node and its drivers."""

import json as json_text
import tomllib
from dataclasses import asdict, replace
from pathlib import Path
from typing import Annotated, Any

import typer

from framefree_cli import flags
from framefree_node.jobs.doctor import Doctor, DoctorFinding
from framefree_shared.bench.device_manager import open_device
from framefree_shared.bench.kinds import KINDS
from framefree_shared.channel.loops import run_blocking
from framefree_shared.config.toml import validated
from framefree_shared.errors import DeviceError, InputError, printable, quoted
from framefree_shared.progress import doing
from framefree_shared.spelling import as_flags


class _Printer:
    """Prints each finding as it comes, and keeps the highest exit status."""

    def __init__(self, as_json: bool) -> None:
        self._as_json, self.exit_status = as_json, 0

    def add(self, finding: DoctorFinding) -> None:
        finding = replace(finding, detail=as_flags(finding.detail))
        self.exit_status = max(self.exit_status, finding.exit_status)
        status = finding.status.upper() if finding.exit_status else finding.status
        line = printable(f"{status:<8} {finding.check}: {finding.detail}".removesuffix(": "))
        print(json_text.dumps(asdict(finding)) if self._as_json else line, flush=True)


def doctor(folder: flags.Folder, json: flags.Json = False) -> None:
    """Check a node's configuration, keys, broker, peers, devices, count rates and clock lock."""
    printer = _Printer(json)
    run_blocking(Doctor(folder, printer.add).examine())
    raise typer.Exit(printer.exit_status)


def conform(
    kind: Annotated[str, typer.Argument(metavar="|".join(KINDS))],
    driver: Annotated[str, typer.Argument(metavar="DRIVER", help="As in node.toml.")],
    keys: Annotated[
        list[str] | None, typer.Argument(metavar="KEY=VALUE...", help="As in node.toml.")
    ] = None,
    json: flags.Json = False,
) -> None:
    """Check that a driver does all that a run needs. It moves the device."""
    if kind not in KINDS:
        raise InputError(f"{quoted(kind)} is no kind of device. Use one of {', '.join(KINDS)}.")
    entries = {"driver": driver} | dict(map(_entry, keys or []))
    config = validated(KINDS[kind].config, entries, f"conform {kind} {driver}")
    printer = _Printer(json)

    async def run_trials() -> None:
        device = await open_device(kind, config, kind, Path())
        try:
            for request, action in KINDS[kind].trials(device.driver):
                try:
                    with doing(f"Trying to {request}"):
                        await device.call(request, action)
                    printer.add(DoctorFinding(request, "ok", ""))
                except DeviceError as error:
                    printer.add(DoctorFinding(request, "problem", str(error), error.exit_status))
        finally:
            await device.close()

    run_blocking(run_trials())
    raise typer.Exit(printer.exit_status)


def _entry(text: str) -> tuple[str, Any]:
    """Parse KEY=VALUE. A value that is not TOML is taken as text."""
    key, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"{quoted(text)} is not KEY=VALUE. Write such as port=/dev/ttyUSB0.")
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except ValueError:
        return key, value
