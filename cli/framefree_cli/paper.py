"""The command `paper`, which prints each of the paper's claims beside what is obtained here."""

import json as json_text
from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from framefree_node.paper import experiments, studies, theory
from framefree_node.paper.claim import Claim
from framefree_shared.files import file_errors
from framefree_shared.progress import doing

_OUTCOMES = {
    True: ("agrees", "green"),
    False: ("DISAGREES", "bold red"),
    None: ("cannot tell", "yellow"),
}


def paper(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the figures go.")] = Path(
        "paper-figures"
    ),
    runs: Annotated[
        int, typer.Option(metavar="N", min=8, max=100_000, help="Random states a curve.")
    ] = 300,
    json: Annotated[bool, typer.Option("--json", help="Print one JSON object a claim.")] = False,
) -> None:
    """Reproduce the paper's numbers and studies, and draw its figures."""
    from framefree_node.paper.figures import draw  # only this command needs Matplotlib

    with file_errors(out, "write"):
        out.mkdir(parents=True, exist_ok=True)
    with doing("Monte Carlo studies") as work:
        samples = studies.sample(runs, lambda done, n: work.say(f"Monte Carlo study {done} of {n}"))
    sections = {
        "Schmidt experiment": list(experiments.schmidt_experiment()),
        "Decision tree": list(experiments.tree_examples()),
        "Three qubits": list(experiments.many_qubits()),
        "Formulas": list(theory.formulas()),
        "Werner states and coloured noise": list(theory.noisy_states()),
        "Monte Carlo studies": list(studies.monte_carlo(samples)),
    }
    with doing("Drawing the figures"):
        figures = list(draw(samples, out))
    if json:
        for section, claims in sections.items():
            for claim in claims:
                print(json_text.dumps({"section": section} | asdict(claim)))
        return
    console = Console(highlight=False)
    if not console.is_terminal:
        console.width = 140
    for section, claims in sections.items():
        console.print(_table(section, claims))
    tally = Counter(claim.agrees for claims in sections.values() for claim in claims)
    print(f"{tally[True]} claims agree, {tally[False]} disagree, and {tally[None]} cannot be told.")
    print(*studies.beyond(samples), sep="\n")
    print(f"Figures: {', '.join(map(str, figures))}")


def _table(title: str, claims: list[Claim]) -> Table:
    table = Table(title, "claimed", "obtained", "", box=box.SIMPLE_HEAD, pad_edge=False)
    for claim in claims:
        what = Text.assemble(claim.what, (f"\n  {claim.note}" if claim.note else "", "dim"))
        table.add_row(what, claim.claimed, claim.obtained, Text(*_OUTCOMES[claim.agrees]))
    return table
