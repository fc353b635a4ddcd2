"""One statement of the paper, and how it fared."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Claim:
    """A value that the paper claims, the value obtained here, and whether they agree."""

    what: str
    claimed: str
    obtained: str
    agrees: bool | None  # None: the paper does not give enough to tell
    note: str = ""


def number(what: str, claimed: float, obtained: float, slack: float, note: str = "") -> Claim:
    """Return a claim about a number, which agrees if the two values are within `slack`.

    `note` explains a disagreement, and is shown only with one.
    """
    agrees = bool(abs(claimed - obtained) <= slack)
    return Claim(what, f"{claimed:.3f}", f"{obtained:.3f}", agrees, "" if agrees else note)


def sequence(what: str, claimed: list[str], obtained: list[str]) -> Claim:
    """Return a claim about a sequence of settings, which agrees only if the two are equal."""
    return Claim(what, " ".join(claimed), " ".join(obtained), claimed == obtained)
