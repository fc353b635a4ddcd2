"""From the user's words (`--state`, `--replay`) to the light of each run."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from framefree.errors import InputError, quoted
from framefree.files.columns import Choices
from framefree.files.npy import read_npy
from framefree.files.table import read_table
from framefree.quantum import states
from framefree_source.light import Light, StateLight
from framefree_source.replay import ReplayLight

StateSpec = str | PathLike[str] | ArrayLike

_FIXED: dict[str, Callable[[], states.Density]] = {
    "bell": states.singlet,
    "product": states.product,
    "ghz:2": lambda: states.pure([1, 0, 0, 1]),
    "w:2": lambda: states.pure([0, 1, 1, 0]),
}
_MIXED = {"werner": states.werner, "coloured": states.coloured, "colored": states.coloured}


@dataclass(frozen=True)
class Supply:
    light_of_run: Callable[[int, np.random.Generator], Light]
    runs: int | None = None  # of a stack of states, which has one run each


def state_supply(state: StateSpec) -> Supply:
    if isinstance(state, PathLike) or (isinstance(state, str) and names_file(state)):
        return _stack_supply(states.checked_states(read_npy(Path(state)), str(state)), str(state))
    if isinstance(state, str):
        return _named_supply(state)
    try:
        array = np.asarray(state)
    except ValueError as error:
        raise InputError("state: its rows differ in length. Give a ket or a matrix.") from error
    return _stack_supply(states.checked_states(array, "state"), "state")


def replay_supply(path: Path, choices: Choices, seed: int | None) -> Supply:
    table = read_table(path, choices)
    _check_parties(table.parties, table.name, "Use `framefree analyze` for this table.")
    light = ReplayLight(table, np.random.default_rng(seed))
    return Supply(lambda run, rng: light)


def names_file(state: str) -> bool:
    return state.lower().endswith(".npy")


def _named_supply(text: str) -> Supply:
    name = text.strip().lower()
    family, _, argument = name.partition(":")
    if name == "haar":
        return Supply(lambda run, rng: StateLight(states.haar(rng)))
    if name in _FIXED:
        return _stack_supply(_FIXED[name]()[np.newaxis], name)
    if family in _MIXED:
        try:
            weight = float(argument)
        except ValueError:
            weight = math.nan
        if not 0 <= weight <= 1:
            raise InputError(
                f"--state {quoted(text)}: the singlet's weight must be a number from 0 to 1, "
                f"as in {family}:0.8."
            )
        return _stack_supply(_MIXED[family](weight)[np.newaxis], name)
    many = re.fullmatch(r"g|(ghz|w):[3-9]", name)
    cause = "has more than the two parties that a run takes" if many else "is not a known state"
    raise InputError(
        f"--state {quoted(text)} {cause}. Use bell, werner:P, coloured:P, product, haar, or a "
        ".npy file."
    )


def _stack_supply(stack: states.Density, place: str) -> Supply:
    _check_parties(states.parties_of(stack), place, "Give a state of two qubits.")
    # A source that keeps serving starts its stack again.
    return Supply(
        lambda run, rng: StateLight(stack[run % len(stack)]), len(stack) if len(stack) > 1 else None
    )


def _check_parties(parties: int, place: str, cure: str) -> None:
    if parties != 2:
        raise InputError(f"{place}: it has {parties} parties, but a run takes two. {cure}")
