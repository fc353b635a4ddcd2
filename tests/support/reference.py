"""Writes what is made from the groups of options: `make reference`.

That is the manual's tables of options, and the names that messages may spell as flags.
"""

import pkgutil
import re
import textwrap

import typer

from framefree_cli.app import app
from framefree_shared.options import Options
from framefree_shared.spelling import flag_of
from tests import ROOT

MANUAL = ROOT / "docs" / "reference" / "commands.md"
SPELLING = ROOT / "shared" / "framefree_shared" / "spelling.py"


def table(marker):
    """The options of a group. After "without", the marker may name a base with its own table."""
    group, *bases = map(pkgutil.resolve_name, marker.split(" without "))
    assert issubclass(group, Options)
    rows = ["| Option | Default | Meaning |", "|---|---|---|"]
    for name, flag in group.flags().items():
        if not any(name in base.flags() for base in bases):
            usage = f"`{flag_of(name)} {flag.metavar}".rstrip() + "`"
            usage += f", `{flag.short}`" if flag.short else ""
            usage += f", `{flag_of(f'no_{name}')}`" if flag.is_on else ""
            cells = (usage, _as_code(flag.default), _as_code(flag.help))
            rows.append("| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |")
    return "\n".join(rows).replace("|  |", "| |")


def _as_code(text):
    return re.sub(r"`([a-z_]+)`", lambda name: f"`{flag_of(name[1])}`", text).replace('"', "`")


def option_names(command):
    names = {p.name for p in command.params if p.param_type_name == "option" and not p.hidden}
    return names.union(*map(option_names, getattr(command, "commands", {}).values()))


def generated():
    """Each file, with the text that it should have."""
    manual = re.sub(
        r"(<!-- options: (.*?) -->\n\n)(?:\|.*\n)*",
        lambda marked: f"{marked[1]}{table(marked[2])}\n",
        MANUAL.read_text("utf-8"),
    )
    names = " ".join(sorted(option_names(typer.main.get_command(app)) - {"_version"}))
    lines = textwrap.fill(names, 100, initial_indent=" " * 4, subsequent_indent=" " * 4)
    spelling, lists = re.subn(
        r'(?s)(?<=frozenset\(\n    """\n).*?(?=\n    """)', lines, SPELLING.read_text("utf-8")
    )
    assert lists == 1
    return {MANUAL: manual, SPELLING: spelling}


if __name__ == "__main__":
    for path, text in generated().items():
        path.write_text(text, "utf-8")
