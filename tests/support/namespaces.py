"""Hosts in network namespaces of their own, on one switch, with links that can be made bad."""

import secrets
import subprocess
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path


class Hosts:
    def __init__(self):
        self._prefix = f"ff{secrets.token_hex(3)}-"
        self.addresses = {}
        self._stack = ExitStack()

    def __enter__(self):
        self._new("switch")
        self._bridge("lan")
        return self

    def __exit__(self, *_):
        self._stack.close()

    def inside(self, host):
        """What to put before a command."""
        return ["ip", "netns", "exec", self._prefix + host]

    def run(self, host, *command, **options):
        return subprocess.run([*self.inside(host), *map(str, command)], check=True, **options)

    def start(self, host, *command, **options):
        process = subprocess.Popen([*self.inside(host), *map(str, command)], **options)
        self._stack.enter_context(process)
        self._stack.callback(process.kill)
        return process

    def add(self, host, connected=True):
        self._new(host)
        self.run(host, "ip", "link", "set", "lo", "up")
        if not connected:
            return None
        number = len(self.addresses) + 1
        self.addresses[host] = address = f"10.77.0.{number}"
        self._ip(f"link add p{number} master lan up type veth peer eth0 netns {self._prefix}{host}")
        self.run(host, "ip", "address", "add", f"{address}/24", "dev", "eth0")
        self.run(host, "ip", "link", "set", "eth0", "up")
        return address

    def lose(self, host, percent):
        """Of its packets in each direction, unknown to the sender. At 100 it is a partition."""
        port, chance = self._port(host), f"numgen random mod 100 <= {percent - 1} counter drop"
        rules = f"""flush ruleset
            table bridge faults {{ chain lose {{ type filter hook forward priority 0;
                iifname {port} {chance}; oifname {port} {chance}; }}; }}
        """
        self.run("switch", "nft", "-f", "-", input=rules, text=True)

    def lost_packets(self):
        words = self.run("switch", "nft", "list", "ruleset", capture_output=True, text=True).stdout
        return sum(int(part.split()[0]) for part in words.split("packets")[1:])

    def delay(self, host, milliseconds):
        """In each direction, through a virtual cable, since not every kernel has netem."""
        socket = Path(self._stack.enter_context(tempfile.TemporaryDirectory())) / "hub"
        self._bridge("side")
        self._ip(f"link set {self._port(host)} master side")
        for tap, bridge in (("near", "side"), ("far", "lan")):
            self._ip(f"tuntap add {tap} mode tap")
            self._ip(f"link set {tap} master {bridge} up")
        quiet = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL}
        self.start("switch", "vde_switch", "--hub", "--tap", "near", "--sock", socket, **quiet)
        for _ in range(200):
            time.sleep(0.05)
            if (socket / "ctl").exists():
                break
        self.start("switch", "wirefilter", "-v", f"{socket}:tap://far", "-d", milliseconds, **quiet)

    def _port(self, host):
        return f"p{self.addresses[host].rpartition('.')[2]}"

    def _new(self, host):
        subprocess.run(["ip", "netns", "add", self._prefix + host], check=True)
        self._stack.callback(subprocess.run, ["ip", "netns", "delete", self._prefix + host])

    def _bridge(self, name):
        self._ip(f"link add {name} up type bridge")

    def _ip(self, words):
        self.run("switch", "ip", *words.split())
