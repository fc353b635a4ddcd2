"""A row for each setting, and a column for each outcome: `zx,480,9,12,499`."""

import re
from itertools import product

from framefree_shared.formats.tables import directions as aims
from framefree_shared.formats.tables import labels
from framefree_shared.formats.tables.body import Body
from framefree_shared.formats.tables.choices import Choices
from framefree_shared.formats.tables.columns import count_like, named_list, outcomes_advice
from framefree_shared.formats.tables.families import chosen_family
from framefree_shared.formats.tables.roles import several_counts_a_line
from framefree_shared.formats.tables.rows import Reading

# The characters for + and −. The last are for transmitted and reflected.
_ALPHABETS = ("+-", "01", "pm", "hv", "tr")
_SIGNED_ONES = re.compile(r"([-+])1(?!\d)")


def read(body: Body, choices: Choices) -> Reading | None:
    names = [_SIGNED_ONES.sub(r"\1", name) for name in body.names]
    whole: dict[str, int] = {}
    for alphabet in () if choices.outcomes else _ALPHABETS:
        family = chosen_family(body, names, alphabet, choices, is_whole=True)
        whole = whole or {k.translate(str.maketrans(alphabet, "+-")): c for k, c in family.items()}
    if not (whole or choices.outcomes):
        _refuse_unnamed(body)
        return None
    taken = named_list(body, choices.outcomes, "outcomes") if choices.outcomes else whole.values()
    rest = body.without(taken)
    found = None if choices.angles else aims.of_bloch(rest) or aims.of_settings(rest)
    if not (found := found or aims.of_angles(rest, choices) or aims.of_bases(rest)):
        if choices.outcomes:
            raise aims.missing_axes(rest)
        return None
    parties = len(found.directions[0])
    outcomes = list(product((False, True), repeat=parties))
    columns = list(taken) if choices.outcomes else [whole[key] for key in sorted(whole)]
    if len(columns) != len(outcomes):
        raise body.error(
            f"{parties} parties have {len(outcomes)} outcomes, but {len(columns)} columns hold "
            "them. Name one for each with `outcomes`, in the order ++, +-, -+, --."
        )
    cells = [
        [(labels.clicked(axes, minus), minus) for minus in outcomes] for axes in found.directions
    ]
    roles = {
        c: f"counts of {''.join('+-'[m] for m in own)}"
        for c, own in zip(columns, outcomes, strict=True)
    }
    body = body.with_lines_of(found.body)
    return several_counts_a_line(body, choices, found.roles | roles, columns, cells)


def _refuse_unnamed(body: Body) -> None:
    """Raise InputError if each row has a setting and several counts, whose order is unknown."""
    if len(columns := count_like(body, range(len(body.names)))) >= 4:
        found = aims.of_settings(body)
        if found and len(set(found.directions)) * 2 > len(found.directions):
            raise body.error(outcomes_advice(body, columns, len(found.directions[0])))
