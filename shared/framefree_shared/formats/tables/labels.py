"""The letters that name projections, settings and outcomes."""

import re

from framefree_shared.quantum.axes import AXES, Axis, Setting, opposite

PROJECTIONS: dict[str, Axis] = {
    "h": AXES["z"],
    "v": opposite(AXES["z"]),
    "d": AXES["x"],
    "a": opposite(AXES["x"]),
    "p": AXES["x"],
    "m": opposite(AXES["x"]),
    "r": AXES["y"],
    "l": opposite(AXES["y"]),
}

_DECORATION = re.compile(r"[\s,;/_|<>⟩⟨()\[\]'\"⊗]")
_LONGEST = 40


def letters(cell: str, alphabet: str) -> str | None:
    """Return one lower-case character for each party, from a cell such as "HV", "h,v" or "|HV>".

    Return None if the cell holds anything else that is not in `alphabet`.
    """
    bare = _DECORATION.sub("", cell.lower()) if len(cell) < _LONGEST else ""
    if "-" not in alphabet:
        bare = bare.replace("-", "")
    return bare if bare and not bare.strip(alphabet) else None


def projection_letters(cell: str) -> str | None:
    return letters(cell, "".join(PROJECTIONS))


def setting_letters(cell: str) -> str | None:
    return letters(cell, "xyz")


def outcome_letters(cell: str) -> str | None:
    return letters(cell, "+-")


def tidy_directions(setting: str, outcome: str) -> Setting:
    """Return the Bloch directions that clicked, for a setting and an outcome such as zx and +-."""
    pairs = zip(setting, outcome, strict=True)
    return tuple(AXES[letter] if sign == "+" else opposite(AXES[letter]) for letter, sign in pairs)
