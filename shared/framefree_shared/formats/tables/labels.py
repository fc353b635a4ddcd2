"""The letters that name projections, settings and outcomes."""

import re
from collections.abc import Callable, Collection

from framefree_shared.limits import MAX_PARTIES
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

_DIRECTIONS = PROJECTIONS | AXES
_BASES = {"hv": "z", "da": "x", "ad": "x", "pm": "x", "rl": "y", "lr": "y"}
_DECORATION = re.compile(r"[\s,;/_|<>⟩⟨()\[\]'\"⊗]")
_LONGEST = 40
_INDEXED = re.compile(r"([xyz])(\d)")
_BITS, _DIAGONALS = str.maketrans("01", "+-"), str.maketrans("+-", "da")


def directions_of(name: str) -> Setting:
    """Return the directions of a projection such as hv, or the + ones of a setting such as zx."""
    return tuple(_DIRECTIONS[letter] for letter in name)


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


def basis_letter(cell: str) -> str | None:
    """Return the axis of one party's basis, such as z for HV."""
    return _BASES.get(projection_letters(cell) or "")


def outcome_letters(cell: str) -> str | None:
    return letters(cell, "+-")


def diagonal(signs: str) -> str:
    """Return projections' letters with D and A in place of + and −."""
    return signs.translate(_DIAGONALS)


def signed_projection_letters(cell: str) -> str | None:
    return diagonal(letters(cell, "".join(PROJECTIONS) + "+-") or "") or None


def pauli_letters(cell: str) -> str | None:
    """Return the setting of an operator such as XZ, <XZ> or Z1 X0, in the order of its qubits."""
    bare = letters(cell.replace("*", "").replace("@", ""), "xyz0123456789") or ""
    if not (factors := _INDEXED.findall(bare)):
        return setting_letters(bare)
    ordered = {int(qubit): letter for letter, qubit in sorted(factors, key=lambda pair: pair[1])}
    is_whole = 2 * len(ordered) == len(bare) and 0 < max(ordered) - min(ordered) < len(ordered)
    return "".join(ordered.values()) if is_whole else None


def is_partial_pauli(cell: str) -> bool:
    """Return whether this is an operator that leaves out a qubit, such as XI or Z0."""
    bare = letters(cell, "ixyz0123456789") or ""
    return bool(re.fullmatch(r"[xyz]\d|(?:[xyz]\d?)*i\d?(?:[ixyz]\d?)*", bare))


def outcome_reader(cells: Collection[str], parties: int) -> Callable[[str], str | None]:
    """Return what turns these outcomes into signs. They may be signs, bits, or +1 and −1."""
    has_ones = any("-1" in cell for cell in cells)

    # Cirq numbers the outcomes from 0.
    numbers = {str(number) for number in range(2 ** min(parties, MAX_PARTIES))}
    are_numbers = "0" in cells and set(cells) <= numbers
    are_numbers = are_numbers and any(set(cell) - set("01") for cell in cells)

    def read(cell: str) -> str | None:
        if are_numbers and cell in numbers:
            cell = f"{int(cell):b}"
        if has_ones:
            ones = re.findall(r"[-+]?1", bare := letters(cell, "+-1") or "")
            return "".join("+-"[one == "-1"] for one in ones) if "".join(ones) == bare else None
        if re.fullmatch("0x[0-9a-f]{1,2}", cell.lower()):
            cell = f"{int(cell, 16):b}"
        # A spreadsheet drops the zeros in front.
        bits = letters(cell.lower().removeprefix("0b"), "01") if "-" not in cell else None
        return bits.zfill(parties).translate(_BITS) if bits else outcome_letters(cell)

    return read


def is_dictionary(cell: str) -> bool:
    return bool(re.match(r"(?:\w+\()?\{", cell)) and cell.endswith(("}", "})"))
