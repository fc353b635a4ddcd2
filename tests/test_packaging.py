"""The demo runs from an installed copy, far from the checkout."""

import os
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from tests.network import json_lines

ROOT = Path(__file__).parent.parent


def python(*arguments, **options):
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_demo_runs_from_an_installed_copy(origin, tmp_path):
    if origin == "wheel":
        python("-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT)  # through the sdist
        (package,) = tmp_path.glob("*.whl")
    elif (ROOT / ".git").exists():
        package = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("needs a git checkout")
    site = tmp_path / "site"
    python("-m", "pip", "install", "--no-deps", "--no-build-isolation", "--target", site, package)

    # An environment of its own, which borrows only the dependencies: a folder that a .pth file
    # names has its own .pth files ignored, and those are what lead to the checkout.
    python("-m", "venv", "--without-pip", tmp_path / "env")
    (packages,) = (tmp_path / "env").rglob("site-packages")
    (packages / "borrowed.pth").write_text(f"{site}\n{sysconfig.get_path('purelib')}\n")
    interpreter = tmp_path / "env" / ("Scripts" if os.name == "nt" else "bin") / "python"
    command = [interpreter, site / "bin/framefree", "demo", "--json"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert [run["verdict"] for run in json_lines(done.stdout)] == ["entangled"], done.stderr
