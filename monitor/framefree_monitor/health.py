"""The outcome of one check, as programs get it."""

from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

from framefree_monitor.checkup import Checkup, Diagnosis, Status
from framefree_shared.models import Provenance, Verdict

if TYPE_CHECKING:  # `check --url` prints a health without importing NumPy
    from framefree_shared.presentation.result import Result


@dataclass(frozen=True, kw_only=True)
class Health:
    """What a check found out about a link. Its attributes are the keys of the check's JSON.

    `status` is "ok", "warning", "critical" or "unknown". `diagnosis` names the fault, `summary`
    and `advice` are sentences, and `link` holds the figures. `result` is the whole run, or None if
    it did not finish. `alignment` says how a monitor holds the link, if one does.
    """

    name: str
    leader: str = field(repr=False)
    follower: str = field(repr=False)
    time_s: float = field(repr=False)
    duration_s: float = field(repr=False)
    status: Status
    diagnosis: Diagnosis
    summary: str
    advice: str
    warning: float = field(repr=False)
    critical: float = field(repr=False)
    verdict: Verdict = field(repr=False)
    reason: str = field(repr=False)
    warnings: list[str] = field(repr=False)
    light: Provenance | None = field(repr=False)
    link: dict[str, Any] | None = field(repr=False)
    critical_raw: float | None = field(default=None, repr=False)
    alignment: dict[str, Any] | None = field(default=None, repr=False)
    result: "Result | None" = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """Return the object that `framefree check --json` prints."""
        summary = {f.name: getattr(self, f.name) for f in fields(self) if f.name != "result"}
        return summary | (self.result.to_dict() if self.result else {})


def health_of(checkup: Checkup, result: "Result | None" = None) -> Health:
    """Return a checkup's health. Without the run's result, it has what the history keeps."""
    run = result or checkup.run
    figures = {name: interval.model_dump() for name, interval in checkup.figures.items()}
    return Health(
        **checkup.model_dump(include={f.name for f in fields(Health)}),
        verdict=run.verdict if run else "inconclusive",
        reason=run.reason if run else checkup.summary,
        warnings=run.warnings if run else [],
        light=run.light if run else None,
        link=result.link if result else figures or None,
        result=result,
    )
