"""The one line that a monitoring plugin prints."""

from framefree_monitor.checkup import Checkup, Status
from framefree_monitor.figures import FIGURES
from framefree_shared.errors import printable


def plain_line(status: Status, text: str) -> str:
    """Return a Nagios status line without performance data."""
    # A bar would begin the performance data.
    return f"FRAMEFREE {status.upper()} - {printable(text, 4000).replace('|', '¦')}"


def text_of(checkup: Checkup) -> str:
    """Return a checkup's diagnosis, summary, advice and warnings as one line of text."""
    parts = [f"{checkup.name}: {checkup.diagnosis}.", checkup.summary, checkup.advice]
    if run := checkup.run:
        parts += run.warnings
        if run.light != "measured":
            parts.append(f"The light is {run.light}.")
    return printable(" ".join(filter(None, parts)), 4000)


def line_of(checkup: Checkup) -> str:
    """Return a checkup's Nagios status line, with its figures as performance data."""
    warning, critical = (f"{100 * rate:.4g}" for rate in (checkup.warning, checkup.critical))
    raw = f"{100 * checkup.critical_raw:.4g}" if checkup.critical_raw else ""
    limits = {"qber": f"{warning};{raw}", "qber_realigned": f"{warning};{critical}"}
    data = [
        f"{name}={100 * interval.best:.3f}%;{limits[name]};0;50"
        if name in limits
        else f"{name}={interval.best:.4f}".rstrip("0").rstrip(".")
        for name in FIGURES
        if (interval := checkup.figures.get(name))
    ]
    data.append(f"time={checkup.duration_s:.2f}s")
    return f"{plain_line(checkup.status, text_of(checkup))} | {' '.join(data)}"


def details_of(checkup: Checkup) -> list[str]:
    """Return a line for each figure, with its 95% interval, as a plugin's long output."""
    return [
        f"{figure.title}: {figure.shown(interval.best)} ({figure.bounds(interval)})"
        for name, figure in FIGURES.items()
        if (interval := checkup.figures.get(name))
    ]
