"""framefree's own commands as real processes, for the tests and the benchmarks."""

import json
import subprocess
import sys
import time

from typer.testing import CliRunner

from framefree_broker.ports import free_port
from framefree_cli.app import app

COMMAND = [sys.executable, "-m", "framefree_cli"]


def framefree(*arguments, **options):
    command = [*COMMAND, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, **options)
    assert "Traceback" not in done.stderr
    assert "internal fault" not in done.stderr
    return done


def invoke(*arguments):
    """In this process, which is quicker. A raised error is in `.exception`."""
    return CliRunner().invoke(app, list(map(str, arguments)))


def json_lines(text):
    def refuse(constant):
        raise ValueError(f"{constant} is not strict JSON")

    return [json.loads(line, parse_constant=refuse) for line in text.splitlines()]


def edit(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new))


class Network:
    def __init__(self, root, *init_options):
        self.root = root
        self.port = free_port()
        self.processes = {}
        assert invoke("init", root, "--port", self.port, *init_options).exit_code == 0

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for name in reversed(list(self.processes)):
            self.kill(name)

    def __truediv__(self, name):
        return self.root / name

    def launch(self, name, *options, command=None):
        with (self / f"{name}.out").open("w") as out, (self / f"{name}.log").open("w") as log:
            arguments = [*COMMAND, command or name, str(self / name), *map(str, options)]
            self.processes[name] = subprocess.Popen(arguments, stdout=out, stderr=log)
        return self.processes[name]

    def start(self, *names, **options):
        for name in names:
            command = name if name in ("broker", "source") else "bob"
            self.launch(name, *options.get(name, ()), command=command)
        for name in names:
            self.wait_for(f"{name}.log", " running" if name == "broker" else "is ready")

    def wait_for(self, file, text, times=1):
        deadline = time.monotonic() + 60
        while (said := (self / file).read_text()).count(text) < times:
            assert time.monotonic() < deadline, f"{file} never said {text!r}: {said}"
            time.sleep(0.02)
        return said

    def kill(self, name):
        process = self.processes.pop(name)
        process.kill()
        process.wait()
