"""The warnings for a misalignment whose repetition could not be used."""

from framefree_shared.evidence.findings import Findings
from framefree_shared.evidence.fixed_axes import fixed_axes_of

_IN_FULL = "So the misalignment was counted in full, as if it were tolerance."


def misalignment_warnings(findings: Findings) -> list[str]:
    """Return why a declared misalignment has cost more than it might, where that matters."""
    data_set, parameters = findings.data_set, findings.data_set.parameters
    if not parameters.repeating_deg or data_set.parties > 2 or parameters.strict or findings.broken:
        return []
    if axes := fixed_axes_of(data_set, parameters):
        if axes.fits:
            return []
        return [
            "The counts do not fit a steady source behind axes whose errors repeat. "
            f"{_IN_FULL} Look for a drifting source, or mounts that do not return to their places."
        ]
    if not data_set.blocks or (findings.entangled and not parameters.figures):
        return []
    if not parameters.has_two_detectors:
        return [f"The outcomes are not known to have a detector each. {_IN_FULL}"]
    return [
        f"The counts lack some of the nine settings of three axes a side. {_IN_FULL} If the "
        "benches offer all nine, `strategy='survey'` measures them."
    ]
