"""The drivers that come with framefree, and how any driver is found and opened."""

import inspect
from collections.abc import Callable, Mapping
from difflib import get_close_matches
from importlib.metadata import EntryPoint, entry_points
from typing import Any, Literal

from pydantic import ValidationError

from framefree_shared.errors import InputError, quoted
from framefree_shared.models import explain

Kind = Literal["mount", "filter", "tagger"]

_BUILT_IN: dict[Kind, dict[str, str]] = {
    "mount": {"elliptec": "elliptec:Rotator", "apt": "apt:Rotator", "manual": "manual:Person"},
    "filter": {"ell6": "elliptec:Slider", "manual": "manual:Person"},
    "tagger": {"swabian": "swabian:TimeTagger", "s-fifteen": "sfifteen:Tdc1"},
}


def opener(
    kind: Kind, driver: str, options: Mapping[str, Any], place: str, extras: Mapping[str, Any]
) -> Callable[[], Any]:
    """Checks the driver's name and keys at once. Calling the result opens the device.

    The driver also gets its `name`, and any of the `extras`, if it has a parameter for them.
    """
    group = f"framefree.{kind}s"
    known = {point.name: point for point in entry_points(group=group)}
    known |= {
        n: EntryPoint(n, f"{__name__}.{target}", group) for n, target in _BUILT_IN[kind].items()
    }
    if driver not in known:
        raise InputError(
            f"{place}.driver is {quoted(driver)}, which is no {kind} driver here. Use one of "
            f"{', '.join(sorted(known))}, or install the package that has it."
        )
    try:
        factory = known[driver].load()
    except Exception as error:  # a lab's own code can fail in any way
        raise InputError(f"{place}: the driver {driver} does not load: {error!r}.") from error
    parameters = inspect.signature(factory).parameters
    for key in options:
        if key not in parameters and all(p.kind != p.VAR_KEYWORD for p in parameters.values()):
            keys = get_close_matches(key, parameters, n=1) or parameters
            raise InputError(
                f"{place}.{key} is not a key of {driver}: use {', '.join(keys) or 'none'}."
            )
    given = {k: v for k, v in {"name": place, **extras}.items() if k in parameters} | dict(options)
    try:
        inspect.signature(factory).bind(**given)
    except TypeError as error:
        raise InputError(f"{place}: the driver {driver} is {error}. Add that key.") from error

    def open_device() -> Any:
        try:
            return factory(**given)
        except ValidationError as error:
            key, cause = explain(error)[0]
            raise InputError(f"{place}.{key} {cause}.") from error

    return open_device
