"""The commands that lead runs: `demo`, `simulate` and `alice`."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Annotated, Any

import typer

from framefree_alice.planner import RunPlan
from framefree_cli import options as o
from framefree_cli.align import show_alignment
from framefree_cli.health import watch
from framefree_cli.logs import set_up_server
from framefree_cli.output import output_for
from framefree_cli.processes import demo_network
from framefree_node.folder import node_in
from framefree_node.jobs.lead import Recording, Series, lead_from_folder
from framefree_node.jobs.simulate import simulate_series
from framefree_node.options import LightOptions, NodeOptions, number_of_runs, picoseconds
from framefree_node.provisioning import scenario_for
from framefree_node.service.scheduler import MonitorOptions
from framefree_shared.channel.loops import run_blocking
from framefree_shared.config.credentials import read_trust
from framefree_shared.config.node import LeaderConfig
from framefree_shared.errors import InputError
from framefree_shared.formats.tables.choices import choices_of
from framefree_shared.models import checked
from framefree_shared.presentation.result import Result
from framefree_shared.spelling import command_line


def local_runs(
    context: typer.Context,
    state: o.State = None,
    replay: o.Replay = None,
    scenario: o.Scenario = None,
    mounts: o.Mounts = None,
    controller: o.Controller = None,
    axis_error: o.AxisError = None,
    strategy: o.Strategy = None,
    criterion: o.Criterion = None,
    minimize: o.Minimize = None,
    strict: o.Strict = False,
    figures: o.Figures = False,
    target: o.Target = None,
    until: o.Until = None,
    alpha: o.Alpha = None,
    tolerance: o.Tolerance = None,
    detector_ratio: o.DetectorRatio = None,
    window: o.Window = None,
    offset: o.Offset = None,
    offset_within: o.OffsetWithin = None,
    drift_ppm: o.DriftPpm = None,
    drift_within_ppm: o.DriftWithinPpm = None,
    pairs: o.Pairs = None,
    max_settings: o.MaxSettings = None,
    frames: o.Frames = None,
    axes: o.Axes = None,
    seed: o.Seed = None,
    runs: o.Runs = None,
    record: o.Record = None,
    overwrite: o.Overwrite = False,
    json: o.Json = False,
    counts: o.Counts = None,
    time: o.Time = None,
    sheet: o.Sheet = None,
    outcomes: o.Outcomes = None,
    angles: o.Angles = None,
    missing: o.Missing = None,
    bit_order: o.BitOrder = None,
    totals: o.Totals = None,
    monitor: Annotated[
        bool, typer.Option("--monitor", help="For demo: watch a troubled link on the dashboard.")
    ] = False,
    align: Annotated[
        bool,
        typer.Option("--align", help="For demo: align a wandering link; with --monitor, hold it."),
    ] = False,
    port: Annotated[
        int | None, typer.Option(metavar="P", help="With --monitor: the dashboard's port.")
    ] = None,
) -> None:
    """`demo` and `simulate` differ only in where the nodes run."""
    if monitor or align or port is not None:
        _link_demo(context)
        return
    plan = _plan(context.params)
    clocks = o.declared_clocks(context.params)
    node = checked(NodeOptions, frames=frames, axes=axes, seed=seed, clocks=clocks)
    if controller:
        raise InputError("Only an alignment moves the controller. Add --align.")
    if mounts and context.info_name == "simulate":
        raise InputError("Emulated mounts move in real time. Use --mounts with `framefree demo`.")
    scenario = scenario_for(scenario, mounts, None)
    light = LightOptions(state, replay, choices_of(context.params), axis_error, scenario)
    source_model = light.source_model(node)
    recording = Recording(record, overwrite)
    footer = None
    if record:
        check = command_line("framefree", "verify", record, "--trust", recording.keys_path)
        footer = f"To check the record: {check}"
    with _shown(plan, number_of_runs(runs, source_model), json, recording, footer) as series:
        if context.info_name == "simulate":
            run_blocking(simulate_series(series, source_model, node, recording), virtual_time=True)
        else:
            with demo_network(
                source_model.parties, context.params | {"scenario": scenario}, quiet=json
            ) as folder:
                recorder = recording.recorder(read_trust(folder))
                run_blocking(lead_from_folder(folder, series, node, recorder))


def _link_demo(context: typer.Context) -> None:
    """Watch a troubled link on the dashboard, or align a wandering one, or both."""
    given = context.params
    mode = (
        "--align" if given["align"] and not given["monitor"] and not given["port"] else "--monitor"
    )
    if context.info_name != "demo" or not given[mode[2:]]:
        what = "The dashboard" if mode == "--monitor" else "An alignment"
        raise InputError(f"{what} runs in real time. Use `framefree demo {mode}`.")
    usable = {"monitor", "align", "state", "scenario", "seed", "json"}
    usable |= {"offset", "offset_within", "drift_ppm", "drift_within_ppm"}
    usable |= {"port", "runs", "pairs"} if given["monitor"] else set()
    usable |= {"controller"} if given["align"] else set()
    if unused := [
        k for k, value in given.items() if k not in usable and value not in (None, False)
    ]:
        raise InputError(
            f"--{unused[0].replace('_', '-')} has no effect with {mode}. Leave it out."
        )
    if given["align"]:
        given = given | {"scenario": given["scenario"] or "wandering"}
    else:
        given = given | {"state": given["state"] or "troubled", "frames": "aligned"}
    clocks = o.declared_clocks(given)
    node = checked(NodeOptions, frames=given["frames"], seed=given["seed"], clocks=clocks)
    if LightOptions(given["state"], scenario=given["scenario"]).source_model(node).parties > 2:
        raise InputError("A link's health needs two parties. Give another --state.")
    if not given["monitor"]:
        with demo_network(2, given, quiet=given["json"]) as folder:
            show_alignment(folder, None, {}, None, node, given["json"])
    set_up_server("text", None)
    options = MonitorOptions(
        schedule={
            "every_s": 5.0 if given["align"] else 2.0,
            "port": given["port"] or 0,
            "align": given["align"],
        },
        thresholds={"name": "Demo link", "pairs": given["pairs"]},
        node=node,
        rounds=None if given["runs"] is None else number_of_runs(given["runs"]),
        aligning={"max_share": 0.2} if given["align"] else {},
    )
    with demo_network(2, given, quiet=given["json"]) as folder:
        watch(folder, options, given["json"])


def alice(
    context: typer.Context,
    folder: o.Folder,
    strategy: o.Strategy = None,
    criterion: o.Criterion = None,
    minimize: o.Minimize = None,
    strict: o.Strict = False,
    figures: o.Figures = False,
    target: o.Target = None,
    until: o.Until = None,
    alpha: o.Alpha = None,
    tolerance: o.Tolerance = None,
    detector_ratio: o.DetectorRatio = None,
    window: o.Window = None,
    offset: o.Offset = None,
    offset_within: o.OffsetWithin = None,
    drift_ppm: o.DriftPpm = None,
    drift_within_ppm: o.DriftWithinPpm = None,
    pairs: o.Pairs = None,
    max_settings: o.MaxSettings = None,
    frames: o.Frames = None,
    axes: o.Axes = None,
    seed: o.Seed = None,
    runs: o.Runs = None,
    record: o.Record = None,
    overwrite: o.Overwrite = False,
    json: o.Json = False,
    timeout: o.Timeout = None,
    link: o.Link = None,
) -> None:
    """Lead a run from Alice's folder."""
    clocks = o.declared_clocks(context.params)
    node = checked(
        NodeOptions, frames=frames, axes=axes, seed=seed, timeout_s=timeout, clocks=clocks
    )
    recording = Recording(record, overwrite)
    with _shown(_plan(context.params), number_of_runs(runs), json, recording) as shown:
        series = shown
        devices = node_in(folder, LeaderConfig).config.bench.devices.values()
        if any(table.driver == "manual" for _, table in devices):
            series = replace(series, watcher=None)  # a live view would be drawn over the prompts
        run_blocking(lead_from_folder(folder, series, node, recording.recorder(), link))


def _plan(given: dict[str, Any]) -> RunPlan:
    window_ps = picoseconds(given["window"], "--window")
    same = (
        "strategy",
        "criterion",
        "minimize",
        "strict",
        "alpha",
        "detector_ratio",
        "pairs",
        "max_settings",
        "target",
        "until",
    )
    return RunPlan.of(
        **{name: given[name] for name in same},
        figures=given["figures"] or None,
        tolerance_deg=given["tolerance"],
        window_ps=window_ps and round(window_ps),
    )


@contextmanager
def _shown(
    plan: RunPlan, runs: int, as_json: bool, recording: Recording, footer: str | None = None
) -> Iterator[Series]:
    """Yield a series that prints its results, and afterwards exit with the status they give."""
    missing = 0

    def show(result: Result) -> None:
        nonlocal missing
        output.add(result, is_missing=recording.runs_missing > missing)
        missing = recording.runs_missing

    with output_for(runs, as_json) as output:
        yield Series(plan, runs, show, output.watcher, output.keep_unfinished)
    if footer and recording.runs_kept and not as_json:
        print(footer)
    recording.check_complete()
    raise typer.Exit(output.exit_status)
