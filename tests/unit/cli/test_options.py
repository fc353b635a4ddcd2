"""Flags come from the groups of options, and the commands start without the heavy libraries."""

import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest
import typer
from typer.testing import CliRunner

from framefree_cli.app import COMMANDS, load_command
from framefree_cli.flags import arguments_for, with_option_groups
from framefree_monitor.checkup import Checkup
from framefree_node.options import LightOptions, RunOptions, SimulatedBenchOptions
from framefree_shared.config.health import AlarmThresholds
from framefree_shared.errors import InputError
from framefree_shared.formats.tables.choices import Choices
from framefree_shared.options import DeclaredClocks, SimulationOptions
from tests.support.interface import unread_parameters
from tests.support.network import invoke
from tests.support.reference import generated

HEAVY = {"numpy", "scipy", "matplotlib", "cryptography", "aiomqtt", "jinja2", "openpyxl", "rich"}


def parsed(group, *arguments):
    received, app = [], typer.Typer()

    def command(options: group):
        received.append(options)

    app.command()(with_option_groups(command))
    CliRunner().invoke(app, arguments, catch_exceptions=False)
    (options,) = received
    return options


def test_what_is_generated_from_the_options_is_up_to_date():
    for path, text in generated().items():
        assert path.read_text("utf-8") == text, "run `make reference`"


@pytest.mark.parametrize("name", [name for name in COMMANDS if name != "keys"])
def test_no_command_leaves_a_flag_or_a_group_unread(name):
    assert unread_parameters(load_command(name).callback) <= {"_version"}


def test_a_group_knows_only_the_flags_that_were_given():
    assert parsed(RunOptions).given == {}
    run = parsed(RunOptions, "--strict", "--window", "1.5ns", "--tolerance", "0", "--pairs", "9")
    assert run.given == {"strict": True, "window_ps": 1500, "tolerance_deg": 0.0, "pairs": 9}


def test_a_flag_for_a_compound_value_is_read_as_text():
    run = parsed(RunOptions, "--target", "psi-", "--until", "fidelity=0.9")
    assert run == RunOptions(target="0,1,-1,0", until={"fidelity": 0.9})


def test_a_flag_overrides_the_file_even_with_the_default_value():
    in_file = AlarmThresholds(warning=0.02, critical=0.2, dark_hz=5.0)
    merged = parsed(AlarmThresholds, "-w", "5%").over(in_file)
    assert (merged.warning, merged.critical, merged.dark_hz) == (0.05, 0.2, 5.0)


def test_a_flag_that_cannot_be_parsed_says_what_it_needs():
    with pytest.raises(InputError, match=r"`offset_s` is '2', but needs a number and a unit"):
        parsed(DeclaredClocks, "--offset", "2")


def test_options_reach_a_child_process_whole():
    choices = Choices(counts="3", bit_order="last")
    light = LightOptions(replay=Path("a b.csv"), axis_error_deg=0.0, choices=choices)
    assert parsed(LightOptions, *arguments_for(light, LightOptions)) == light
    bench = SimulatedBenchOptions(axes="zx", seed=0)
    assert parsed(SimulatedBenchOptions, *arguments_for(bench, SimulatedBenchOptions)) == bench
    assert list(arguments_for(bench, SimulationOptions)) == ["--seed=0"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("demo --monitor --alpha 0.1", "--alpha has no effect with --monitor"),
        ("demo --monitor --sheet a", "--sheet has no effect with --monitor"),
        ("demo --align --pairs 9", "--pairs has no effect with --align"),
        ("demo --port 1", "Use `framefree demo --monitor`"),
        ("simulate --align", "Use `framefree demo --align`"),
    ],
)
def test_a_demo_of_a_link_refuses_what_it_cannot_use(arguments, cause):
    assert cause in str(invoke(*arguments.split()).exception)


def imported_by(*arguments):
    command = [sys.executable, "-X", "importtime", "-m", "framefree_cli", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60, check=True)
    return done.stdout, {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}


@pytest.mark.parametrize("flag", ["--version", "--help"])
def test_the_version_and_the_help_import_nothing_heavy(flag):
    said, modules = imported_by(flag)
    assert "framefree" in said
    assert "typer" in modules
    assert modules & HEAVY == set()


def test_a_check_from_a_dashboard_imports_nothing_heavy():
    checkup = Checkup(
        name="link", leader="alice", follower="bob", time_s=1, duration_s=1, fresh_s=1, status="ok",
        diagnosis="healthy", summary="", advice="", warning=0.05, critical=0.11, figures={},
    )  # fmt: skip

    class Dashboard(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.end_headers()
            self.wfile.write(checkup.model_dump_json().encode())

    with HTTPServer(("127.0.0.1", 0), Dashboard) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        said, modules = imported_by("check", "--url", url, "--json", "--timeout", "30")
    assert '"diagnosis": "healthy"' in said
    assert "typer" in modules
    assert modules & HEAVY == set()
