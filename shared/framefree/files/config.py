"""node.toml: one model a role, so that a key which would have no effect is refused."""

import ipaddress
import math
import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Literal, Self, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field, ValidationError, model_validator

from framefree.channel.post import DEFAULT_TIMEOUT_S
from framefree.errors import InputError, printable
from framefree.evidence.standard import Alpha, DetectorRatio, ToleranceDeg
from framefree.files.text import read_text
from framefree.limits import MAX_CONFIG_BYTES, MAX_PAIRS_PER_SETTING, MAX_PARTIES
from framefree.models import Model, Name, explain
from framefree.quantum.axes import AXES, Axis, unit

CONFIG_FILE = "node.toml"
FORMAT = 1

Seed = Annotated[int, Field(ge=0, lt=2**63)]
Frames = Literal["random", "aligned"]
TimeoutS = Annotated[float, Field(ge=2, le=86_400)]


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _host(text: str) -> str:
    try:
        if not ipaddress.ip_address(text).is_unspecified and "%" not in text:
            return text
    except ValueError:
        labels = text.split(".")
        plain = text.isascii() and all(
            s.replace("-", "").replace("_", "").isalnum() for s in labels
        )
        if plain and len(text) < 254 and max(map(len, labels)) < 64:
            return text
    raise ValueError("it should be the name or address that nodes dial, without port or scheme")


def _axes(given: object) -> tuple[Axis, ...]:
    if isinstance(given, str) and given and not given.strip("xyz"):
        return tuple(AXES[letter] for letter in dict.fromkeys(given))
    with suppress(TypeError, ValueError, ZeroDivisionError):
        if isinstance(given, list | tuple) and 0 < len(given) <= 100:
            axes = tuple(map(unit, given))
            if all(abs(math.hypot(*vector) - 1) < 0.02 for vector in given):
                return axes
    raise ValueError("it should be letters such as zx, or in node.toml a list of unit vectors")


Axes = Annotated[tuple[Axis, ...], BeforeValidator(_axes)]


class BrokerConfig(Model):
    host: Annotated[str, AfterValidator(_host)]
    port: Annotated[int, Field(ge=1, le=65535)]
    tls: bool = True

    @model_validator(mode="after")
    def _tls_beyond_loopback(self) -> Self:
        if not self.tls and not is_loopback(self.host):
            raise ValueError("tls = false is allowed only for a broker on loopback")
        return self


class BenchConfig(Model):
    driver: Literal["simulated"]
    source: Name = "source"
    frames: Frames = "random"
    axes: Axes | None = None
    seed: Seed | None = None


class Policy(Model):
    max_alpha: Alpha | None = None
    min_tolerance_deg: ToleranceDeg = 0.0
    max_detector_ratio: DetectorRatio = 1.0
    max_pairs: Annotated[int, Field(ge=1)] = MAX_PAIRS_PER_SETTING


class LightConfig(Model):
    state: str = "bell"
    seed: Seed | None = None


class NodeConfig(Model):
    format: int
    role: str
    name: Name
    parties: Annotated[list[Name], Field(min_length=2, max_length=MAX_PARTIES)]
    timeout_s: TimeoutS = DEFAULT_TIMEOUT_S
    broker: BrokerConfig


class LeaderConfig(NodeConfig):
    bench: BenchConfig


class FollowerConfig(NodeConfig):
    bench: BenchConfig
    policy: Policy = Field(default_factory=Policy)


class SourceConfig(NodeConfig):
    light: LightConfig = Field(default_factory=LightConfig)


C = TypeVar("C", bound=NodeConfig)

# Each role's model, and the command that runs it.
_ROLES: dict[str, tuple[type[NodeConfig], str]] = {
    "leader": (LeaderConfig, "alice"),
    "follower": (FollowerConfig, "bob"),
    "source": (SourceConfig, "source"),
}


def read_config(folder: Path, kind: type[C]) -> C:
    path = folder / CONFIG_FILE
    command = next(command for model, command in _ROLES.values() if model is kind)
    if not path.exists():
        raise InputError(
            f"{folder}: it has no {CONFIG_FILE}, so it is not a node's folder. "
            f"After `framefree init DIR`, name DIR/{command}."
        )
    try:
        entries = tomllib.loads(read_text(path, MAX_CONFIG_BYTES))
    except (ValueError, RecursionError) as error:
        cause = printable(str(error), 200)
        raise InputError(f"{path}: it is not valid TOML: {cause}. Correct that line.") from error
    if isinstance(version := entries.get("format"), int) and version != FORMAT:
        raise InputError(
            f"{path}: its format is {version}, and this release "
            f"reads format {FORMAT}. Upgrade framefree, or correct that line."
        )
    if "role" in entries:
        _check_role(path, str(entries["role"]), kind)
    try:
        config = kind.model_validate(entries)
    except ValidationError as error:
        faults = "; ".join(f"{key} {cause}" for key, cause in explain(error, kind))
        raise InputError(f"{path}: {faults}") from error
    _check_parties(path, config)
    return config


def _check_role(path: Path, role: str, kind: type[NodeConfig]) -> None:
    if role not in _ROLES:
        raise InputError(f"{path}: role must be one of {', '.join(_ROLES)}.")
    model, command = _ROLES[role]
    if model is not kind:
        raise InputError(f"{path}: this node is a {role}. Run it with `framefree {command}`.")


def _check_parties(path: Path, config: NodeConfig) -> None:
    leader, *followers = config.parties
    role = (
        "leader" if config.name == leader else "follower" if config.name in followers else "source"
    )
    if role != config.role or len(set(config.parties)) < len(config.parties):
        raise InputError(
            f"{path}: parties does not fit a {config.role} named {config.name}. List the leader, "
            "then the followers, each once, and not the source."
        )
    if isinstance(config, LeaderConfig | FollowerConfig) and config.bench.source in config.parties:
        raise InputError(f"{path}: bench.source names a party. Give the source's name.")
