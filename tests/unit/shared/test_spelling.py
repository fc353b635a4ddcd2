"""Messages name Python's arguments to Python, and flags on the command line."""

import re

import pytest
import typer

import framefree as ff
from framefree_cli.app import app
from framefree_shared.spelling import OPTIONS, as_flags, flag_of
from tests import ROOT
from tests.support.network import invoke, json_lines

LOWER_LAYERS = ("shared", "alice", "bob", "source", "monitor", "node", "api")


def test_an_error_speaks_its_readers_language():
    with pytest.raises(ff.InputError, match=r"^`tolerance_deg` is -1"):
        ff.simulate(tolerance_deg=-1)
    assert str(invoke("simulate", "--tolerance", -1).exception).startswith("--tolerance is -1")


def test_so_does_a_result():
    assert "raise `max_settings` from 1" in ff.simulate(max_settings=1).reason
    (run,) = json_lines(invoke("simulate", "--max-settings", 1, "--json").stdout)
    assert "raise --max-settings from 1" in run["reason"]


def test_values_are_spelt_too_and_other_text_is_left():
    text = "`criterion='witness'`, `overwrite=True`, `alpha=1e-09`, `framefree check`, `abort`"
    spelt = "--criterion witness, --overwrite, --alpha 1e-09, `framefree check`, `abort`"
    assert as_flags(text) == spelt


def test_every_option_is_a_flag_of_some_command():
    commands = list(typer.main.get_command(app).commands.values())
    commands += [inner for c in commands for inner in getattr(c, "commands", {}).values()]
    flags = {flag for command in commands for param in command.params for flag in param.opts}
    assert {flag_of(option) for option in OPTIONS} - flags == set()


def test_no_lower_layer_names_a_flag_outside_a_whole_command():
    paths = [path for layer in LOWER_LAYERS for path in (ROOT / layer).rglob("*.py")]
    lines = [line for path in paths for line in path.read_text("utf-8").splitlines()]
    messages = [re.sub(r"`framefree [^`]*`", "", k) for k in lines if '"""' not in k and '"' in k]
    assert [line for line in messages if re.search(r"[ \"]--[a-z]", line)] == []
