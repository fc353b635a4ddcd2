"""Runs a compose file's services without Docker: each in its own network namespace, as its user,
and with nothing writable or private in sight but its own mounts."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import yaml

from tests import ROOT
from tests.support.network import eventually

DOCKERFILE = (ROOT / "Dockerfile").read_text()
ENTRYPOINT = json.loads(re.search(r"^ENTRYPOINT (.*)", DOCKERFILE, re.M)[1])
USER = re.search(r"^USER (.*)", DOCKERFILE, re.M)[1]
SYSTEM = ("/usr", "/bin", "/sbin", "/lib", "/lib64", "/etc", "/sys")
FETCH = """
import http.client, sys
connection = http.client.HTTPConnection(sys.argv[1], timeout=20)
connection.request("GET", sys.argv[2])
print(connection.getresponse().read().decode())
"""


def services_of(file, *profiles):
    """As Compose itself reads them."""
    flags = [f"--profile={profile}" for profile in profiles]
    done = subprocess.run(["docker-compose", "-f", file, *flags, "config"], capture_output=True)
    assert done.returncode == 0, done.stderr
    services = yaml.safe_load(done.stdout)["services"]
    return {
        n: s
        for n, s in services.items()
        if set(s.get("profiles", profiles)) & set(profiles) or "profiles" not in s
    }


class Containers:
    def __init__(self, services, hosts, installed, folder):
        self.services, self._hosts = services, hosts
        self._installed, self._folder = installed, folder
        self.processes, lines = {}, ["127.0.0.1 localhost"]
        for name, service in services.items():
            if address := hosts.add(name, connected=service.get("network_mode") != "none"):
                aliases = (service.get("networks", {}).get("default") or {}).get("aliases", [])
                lines.append(" ".join([address, name, *aliases]))
        (folder / "hosts").write_text("\n".join(lines) + "\n")

    def up(self):
        """In the order that depends_on gives."""
        while waiting := [name for name in self.services if name not in self.processes]:
            for name in eventually(lambda: list(filter(self._may_start, waiting)), 120):
                self.start(name)

    def start(self, name):
        service = self.services[name]
        program = ["prometheus"] if "prometheus" in service.get("image", "") else ENTRYPOINT
        with (self._folder / f"{name}.log").open("w") as log:
            command = [*self._sandbox(name), *program, *service["command"]]
            self.processes[name] = self._hosts.start(name, *command, stdout=log, stderr=log)
        return self.processes[name]

    def execute(self, name, *command):
        whole = [*self._hosts.inside(name), *self._sandbox(name), *command]
        return subprocess.run(whole, capture_output=True, text=True, timeout=60)

    def is_healthy(self, name):
        kind, test = self.services[name]["healthcheck"]["test"]
        assert (kind, self.processes[name].poll()) == ("CMD-SHELL", None), self.log(name)
        return self.execute(name, "sh", "-c", test).returncode == 0

    def fetch(self, asker, name, path):
        """From the port that the service publishes."""
        (port,) = self.services[name]["ports"]
        inner = port["target"] if isinstance(port, dict) else port.split(":")[-1].partition("/")[0]
        return self.execute(asker, "python", "-c", FETCH, f"{name}:{inner}", path).stdout

    def log(self, name):
        return (self._folder / f"{name}.log").read_text()

    def _may_start(self, name):
        def is_met(other, condition):
            if other not in self.processes:
                return False
            if condition == "service_healthy":
                return self.is_healthy(other)
            assert self.processes[other].wait(60) == 0, self.log(other)
            return True

        needs = self.services[name].get("depends_on", {})
        return all(is_met(other, need["condition"]) for other, need in needs.items())

    def _sandbox(self, name):
        service = self.services[name]
        user, group = service.get("user", USER).split(":")
        mounts = [(path, path, "ro") for path in SYSTEM if Path(path).exists()]
        mounts += [
            (path, path, "ro") for path in (sys.base_prefix, sys.prefix, self._installed.parent)
        ]
        mounts += [(self._folder / "hosts", "/etc/hosts", "ro")]
        scratch = [f"{name}-tmpfs:{path}:rw" for path in service.get("tmpfs", [])]
        for source, target, mode in (each.split(":") for each in (*scratch, *service["volumes"])):
            if not source.startswith("/") and not (source := self._folder / source).exists():
                source.mkdir(mode=0o700)
                os.chown(source, int(user), int(group))
            mounts.append((source, target, mode))
        options = ["--die-with-parent", "--unshare-pid", "--dev", "/dev", "--proc", "/proc"]
        # What lies in the host's /tmp goes on top of the container's.
        for source, target, mode in sorted(mounts, key=lambda mount: str(mount[1]) != "/tmp"):
            parents = [arg for p in reversed(Path(target).parents) for arg in ("--dir", p)]
            options += [*parents, "--ro-bind" if mode == "ro" else "--bind", source, target]
        path = f"PATH={self._installed}/bin:/usr/sbin:/usr/bin"
        become = ["setpriv", f"--reuid={user}", f"--regid={group}", "--clear-groups"]
        return ["bwrap", *options, "--remount-ro", "/", "--chdir", "/", *become, "env", "-i", path]
