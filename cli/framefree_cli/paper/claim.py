"""One statement of the paper, and how it fared."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Claim:
    what: str
    claimed: str
    obtained: str
    agrees: bool | None  # None: the paper does not give enough to tell
    note: str = ""


def number(what: str, claimed: float, obtained: float, slack: float, note: str = "") -> Claim:
    """`note` explains a disagreement, and is shown only with one."""
    agrees = bool(abs(claimed - obtained) <= slack)
    return Claim(what, f"{claimed:.3f}", f"{obtained:.3f}", agrees, "" if agrees else note)


def sequence(what: str, claimed: list[str], obtained: list[str]) -> Claim:
    return Claim(what, " ".join(claimed), " ".join(obtained), claimed == obtained)
