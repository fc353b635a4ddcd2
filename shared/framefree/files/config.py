"""node.toml: one model a role, so that a key which would have no effect is refused."""

import ipaddress
from pathlib import Path
from typing import Annotated, Literal, Self, TypeVar

from pydantic import AfterValidator, Field, model_validator

from framefree.bench.config import BenchConfig, Seed
from framefree.channel.post import DEFAULT_TIMEOUT_S
from framefree.errors import InputError
from framefree.evidence.standard import Alpha, DetectorRatio, ToleranceDeg
from framefree.files.toml import read_toml, validated
from framefree.limits import MAX_PAIRS_PER_SETTING, MAX_PARTIES
from framefree.models import Model, Name

CONFIG_FILE = "node.toml"
FORMAT = 1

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


class BrokerConfig(Model):
    host: Annotated[str, AfterValidator(_host)]
    port: Annotated[int, Field(ge=1, le=65535)]
    tls: bool = True

    @model_validator(mode="after")
    def _tls_beyond_loopback(self) -> Self:
        if not self.tls and not is_loopback(self.host):
            raise ValueError("tls = false is allowed only for a broker on loopback")
        return self


class Policy(Model):
    max_alpha: Alpha | None = None
    min_tolerance_deg: ToleranceDeg = 0.0
    max_detector_ratio: DetectorRatio = 1.0
    max_pairs: Annotated[int, Field(ge=1)] = MAX_PAIRS_PER_SETTING


class LightConfig(Model):
    state: str = "bell"
    scenario: str | None = None
    mounts: Literal["elliptec", "apt"] | None = None
    seed: Seed | None = None


class NodeConfig(Model):
    format: int
    role: str
    name: Name
    parties: Annotated[list[Name], Field(min_length=2, max_length=MAX_PARTIES)]
    timeout_s: TimeoutS = DEFAULT_TIMEOUT_S
    broker: BrokerConfig

    @property
    def peers(self) -> list[str]:
        return [name for name in self.parties if name != self.name]


class PartyConfig(NodeConfig):
    bench: BenchConfig

    @property
    def peers(self) -> list[str]:
        return super().peers + [self.bench.source] * (self.bench.driver == "simulated")


class LeaderConfig(PartyConfig):
    pass


class FollowerConfig(PartyConfig):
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


def read_any_config(folder: Path) -> NodeConfig:
    path = folder / CONFIG_FILE
    role = read_toml(path, FORMAT).get("role") if path.exists() else None
    return read_config(folder, _ROLES.get(str(role), _ROLES["leader"])[0])


def read_config(folder: Path, kind: type[C]) -> C:
    path = folder / CONFIG_FILE
    command = next(command for model, command in _ROLES.values() if model is kind)
    if not path.exists():
        raise InputError(
            f"{folder}: it has no {CONFIG_FILE}, so it is not a node's folder. "
            f"After `framefree init DIR`, name DIR/{command}."
        )
    entries = read_toml(path, FORMAT)
    if "role" in entries:
        _check_role(path, str(entries["role"]), kind)
    config = validated(kind, entries, path)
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
    if isinstance(config, PartyConfig) and config.bench.source in config.parties:
        raise InputError(f"{path}: bench.source names a party. Give the source's name.")
