"""The paper's experimental Schmidt decomposition."""

from framefree_alice.strategies.bloch import local_bloch_vectors
from framefree_alice.strategies.plan import Lab, Measure, Plan, Strategy
from framefree_alice.strategies.tree import tree
from framefree_shared.quantum.frames import setting_in


def schmidt(lab: Lab) -> Plan:
    """Turn both parties to their Bloch vectors, and measure the correlations that remain."""
    bloch = yield from local_bloch_vectors(lab)
    if bloch.vanishes and not lab.has_filter:  # the paper's other way for such states
        yield from tree(lab)
        return
    if bloch.vanishes:
        bloch = yield from local_bloch_vectors(lab, filtered=True)
    frames = bloch.frames()
    # |T_y'y''| is sin 2θ |cos φ|. Where the unknown phase φ hides it, x'y'' has sin 2θ |sin φ|.
    for name in ("zz", "yy", "xy"):
        yield Measure(setting_in(frames, name), label=f"{name[0]}'{name[1]}''")


SCHMIDT = Strategy(
    schmidt, criterion="squares", max_settings=None, max_parties=2, needs_free_axes=True
)
