"""The paper's experimental Schmidt decomposition."""

from framefree_alice.strategies.bloch import local_bloch_vectors
from framefree_alice.strategies.plan import Lab, Measure, Plan
from framefree_shared.errors import InputError
from framefree_shared.quantum.frames import setting_in


def schmidt(lab: Lab) -> Plan:
    if not (lab.parties == 2 and lab.free_axes and lab.has_filter):
        raise InputError(
            "`strategy='schmidt'` needs two parties, free axes and a filter (a replayed table "
            "holds only its own settings). Use `strategy='tree'` or adaptive."
        )
    bloch = yield from local_bloch_vectors(lab)
    if bloch.vanishes:
        bloch = yield from local_bloch_vectors(lab, filtered=True)
    frames = bloch.frames()
    # |T_y'y''| is sin 2θ |cos φ|. Where the unknown phase φ hides it, x'y'' has sin 2θ |sin φ|.
    for name in ("zz", "yy", "xy"):
        yield Measure(f"{name[0]}'{name[1]}''", setting_in(frames, name))
