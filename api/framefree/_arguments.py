"""What the public functions share: their common arguments, and how they are wrapped."""

import inspect
import textwrap
from collections.abc import Callable, Coroutine, Mapping
from difflib import get_close_matches
from functools import wraps
from os import PathLike
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast

from framefree_alice.leader import Watcher
from framefree_alice.planner import RunPlan
from framefree_shared.channel.loops import run_blocking
from framefree_shared.errors import FramefreeError, InputError, printable
from framefree_shared.models import checked
from framefree_shared.options import DeclaredClocks
from framefree_shared.presentation.result import Result

AnyPath = str | PathLike[str]
P = ParamSpec("P")
T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

_RUN_OPTIONS = {
    "strategy": 'Which setting comes next: "adaptive", "tree", "schmidt", "survey", the name of an '
    "installed strategy, or your own generator function or `Strategy`.",
    "criterion": 'How counts are judged: "witness" or the paper\'s "squares". By default it is '
    '"witness", unless the strategy declares otherwise, as "tree" and "schmidt" do.',
    "alpha": "The largest chance that a separable source is called entangled.",
    "tolerance_deg": "The largest error of each party's axes, on the Bloch sphere. By default, "
    "the worst that a bench declares.",
    "detector_ratio": "The efficiency of a party's weaker detector over that of its stronger. By "
    "default it is unknown, where the test allows that.",
    "pairs": "How many pairs to count at each setting. By default 4000, or fewer on a dim link.",
    "max_settings": "Give up after this many settings. By default the strategy decides.",
    "minimize": 'What "adaptive" saves: "settings" or "pairs".',
    "strict": "Make the verdict hold even if the source drifts or is hostile.",
    "figures": "Also give the fidelity, the concurrence and the density matrix or, for three "
    'parties, test for genuine entanglement. "survey", `target` and `until` imply it.',
    "target": 'Also give the fidelity with this state: "phi+", "phi-", "psi+", "psi-", or the '
    "amplitudes of HH, HV, VH and VV.",
    "until": 'Measure on until a lower bound is reached or out of reach, as in "fidelity=0.9" or '
    '"concurrence=0.8". For three parties, "genuine".',
    "window_ps": "The full width of the coincidence window. By default it is measured.",
}
_DESCRIPTIONS = _RUN_OPTIONS | {
    "offset_s": "The follower's clock reading minus the leader's at the start, for the two photons "
    "of a pair; 0 by default.",
    "offset_within_s": "How far `offset_s` may be wrong. The less, the dimmer a link can be.",
    "drift_ppm": "How much faster the follower's clock runs; 0 by default.",
    "drift_within_ppm": "How far `drift_ppm` may be wrong; 110 by default.",
    "on_step": "Called after each setting with the `Result` so far, which ends with that step.",
    "bench": "Your own `ShotBench` or `TagBench`, in place of the bench in node.toml.",
    "link": "Which of the node's links: its name, or its follower's. By default, the only one.",
    "record": "A file in which to keep the signed transcript.",
    "overwrite": "Allow an existing file to be replaced.",
    "timeout_s": "Give up on a peer that is silent for this long. By default, as in node.toml.",
    "frames": 'The simulated benches\' frames: "random", which is the default, or "aligned".',
    "seed": "Makes the simulated light and frames repeat.",
    "axes": 'The only axes on offer, as letters such as "zx" or as unit vectors.',
    "scenario": 'Lifelike devices and clocks: "lab", "city", "one-detector", "passive", "bright", '
    '"wandering", or a .toml file.',
    "axis_error_deg": "Tilt every simulated axis by this much, and declare that tolerance.",
}


def public(function: F) -> F:
    """Finish a public function: describe its common arguments, and refuse unknown ones.

    Each argument that the docstring does not describe is added to the end of its "Args".
    """
    names, doc = list(inspect.signature(function).parameters), inspect.getdoc(function) or ""
    entries = "".join(
        textwrap.fill(
            f"{name}: {_DESCRIPTIONS[name]}", 96, initial_indent=" " * 4, subsequent_indent=" " * 8
        )
        + "\n"
        for name in names
        if name in _DESCRIPTIONS and f"\n    {name}: " not in doc
    )
    function.__doc__ = doc.replace("\nReturns:", f"{entries}\nReturns:")

    def check_names(given: Mapping[str, object]) -> None:
        for name in given.keys() - names:
            close = get_close_matches(name, names, n=1)
            cure = f"Did you mean {close[0]}?" if close else f"Use one of {', '.join(names)}."
            raise InputError(f"{name} is not an option here. {cure}")

    @wraps(function)
    def checking(*arguments: object, **options: object) -> object:
        check_names(options)
        return function(*arguments, **options)

    @wraps(function)
    async def checking_async(*arguments: object, **options: object) -> object:
        check_names(options)
        return await function(*arguments, **options)

    return cast(F, checking_async if inspect.iscoroutinefunction(function) else checking)


def blocking(twin: Callable[P, Coroutine[Any, Any, T]]) -> Callable[P, T]:
    """Return the function that does what this async one does, and waits for it."""

    @wraps(twin)
    def function(*arguments: P.args, **options: P.kwargs) -> T:
        return run_blocking(twin(*arguments, **options))

    function.__name__ = function.__qualname__ = twin.__name__.removesuffix("_async")
    return function


def plan_of(arguments: Mapping[str, Any]) -> RunPlan:
    """Return the plan for those of a function's arguments that are a run's options."""
    return RunPlan.of(**{name: arguments.get(name) for name in _RUN_OPTIONS})


def clocks_of(arguments: Mapping[str, Any]) -> DeclaredClocks:
    """Return what a function's arguments declare of the clocks."""
    return checked(
        DeclaredClocks, **{name: arguments[name] for name in DeclaredClocks.model_fields}
    )


def path_of(given: object, name: str) -> Path:
    """Return the argument of this name as a path."""
    if not isinstance(given, str | PathLike):
        raise InputError(
            f"{name}: a {type(given).__name__} is not a path. Give the name of a file or folder."
        )
    return Path(given)


def optional_path(given: object, name: str) -> Path | None:
    """Return the argument of this name as a path, or None if it is None."""
    return None if given is None else path_of(given, name)


def check_callable(given: object, name: str) -> None:
    """Raise InputError unless the argument of this name is a plain function, or None."""
    if given is not None and (not callable(given) or inspect.iscoroutinefunction(given)):
        raise InputError(
            f"{name} is {printable(repr(given), 80)}. Give a plain function, not an async one, "
            "and do not call it."
        )


def watcher_of(on_step: Callable[[Result], object] | None) -> Watcher | None:
    """Return a watcher that calls the user's function after each step."""
    check_callable(on_step, "on_step")
    if on_step is None:
        return None

    def watch(so_far: Result) -> None:
        try:
            if so_far.steps:
                on_step(so_far)
        except Exception as error:
            cause = printable(repr(error), 300)
            raise FramefreeError(
                f"on_step failed after {so_far.steps[-1].name}: {cause}."
            ) from error

    return watch
