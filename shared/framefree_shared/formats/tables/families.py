"""Finds columns whose names differ only in a character for each party, such as N_HH and N_VD."""

import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations

from framefree_shared.formats.tables.body import Body
from framefree_shared.formats.tables.choices import Choices
from framefree_shared.formats.tables.columns import is_processed, is_rate, listed, named
from framefree_shared.formats.tables.numbers import looks_numeric
from framefree_shared.formats.tables.times import is_time_name
from framefree_shared.formats.tables.vocabulary import A_ROW_EACH, TIME_WITH_UNIT, TIMES_CURE
from framefree_shared.limits import MAX_PARTIES

Family = dict[str, int]  # for each combination of characters, its column

_NO_COUNTS = re.compile(
    r"delay|acc|err|std|sig(?:ma)|uncert|vis|qber|prob|time|offset|singl|dark|background|ratio"
    r"|theor|expect|fit|width|window|[\W_][np]s\b|^(?:p|d|delta|e)[\W_]"
)
_MOST_PARTIES, _MOST_PLACES, _LONGEST = 3, 14, 60


def chosen_family(
    body: Body, names: Sequence[str], alphabet: str, choices: Choices, is_whole: bool
) -> Family:
    """Return the family of columns that holds the counts, or an empty one if there is none.

    If it `is_whole`, it has every combination of the two characters. Raise InputError if several
    families could be meant, and `counts` does not name a column of one.
    """
    if not (families := _families(body, names, alphabet, is_whole)):
        return {}
    if len({time[0] for name in families if (time := TIME_WITH_UNIT.search(name))}) > 1:
        raise body.error(f"the columns' names give different counting times. {A_ROW_EACH}.")
    chosen = _chosen(body, families, choices)
    for name, own in families.items() if chosen and choices.time is None else ():
        is_of_times = own is not chosen and is_time_name(name)
        if is_of_times and any(len({n.cell(c) for c in own.values()}) > 1 for n in body.lines):
            raise body.error(TIMES_CURE)
    return chosen


def _chosen(body: Body, families: dict[str, Family], choices: Choices) -> Family:
    if choices.counts is not None:
        column = named(body, choices.counts, "counts", range(len(body.names)))
        return next((own for own in families.values() if column in own.values()), {})
    found = [own for name, own in families.items() if not _NO_COUNTS.search(name)]
    for is_worse in (is_processed, is_rate):
        found = [own for own in found if not is_worse(body, min(own.values()))] or found
    if len(found) > 1:
        firsts = [min(own.values()) for own in found]
        raise body.error(
            f"the counts could be in the columns like {listed(body, firsts)}. "
            "Name one with `counts=COLUMN`, and all that are like it will be read."
        )
    return found[0] if found else {}


def _families(body: Body, names: Sequence[str], alphabet: str, is_whole: bool) -> dict[str, Family]:
    """Return each family, under its name with the parties' characters blanked out."""
    found: defaultdict[str, Family] = defaultdict(dict)
    # A column that is shorter than the others must be reported, and not passed over.
    begun = (c for line in body.lines[:1] for c, cell in enumerate(line.cells) if cell.isdecimal())
    for column in sorted({*body.columns_where(looks_numeric), *begun} & set(range(len(names)))):
        name = names[column].lower()[:_LONGEST]
        places = [place for place, c in enumerate(name) if c in alphabet][-_MOST_PLACES:]
        # More parties' characters must stand together, or the choices would be too many.
        are_together = places and places[-1] - places[0] < len(places) <= MAX_PARTIES
        most = len(places) if are_together else _MOST_PARTIES
        for chosen in (own for n in range(2, most + 1) for own in combinations(places, n)):
            blanked = "".join("#" if place in chosen else c for place, c in enumerate(name))
            key = "".join(name[place] for place in chosen)
            # A name that comes again belongs to another state, and so to another family.
            while key in found[blanked]:
                blanked += " "
            found[blanked][key] = column
    families: dict[str, Family] = {}
    for name, own in sorted(found.items(), key=lambda item: -len(item[1])):
        size = 2 ** len(next(iter(own)))
        varies = all(len(set(characters)) > 1 for characters in zip(*own, strict=True))
        is_new = not any(set(own.values()) & set(other.values()) for other in families.values())
        if varies and is_new and (len(own) == size if is_whole else len(own) >= size):
            families[name] = own
    return families
