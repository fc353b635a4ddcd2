"""framefree for programs and notebooks. These names are the whole public API."""

from framefree.errors import FramefreeError, InputError, LinkError, RecordError
from framefree.evidence.result import Result, Step
from framefree_api._functions import analyze, lead, simulate, simulate_runs, verify

__all__ = [
    "FramefreeError",
    "InputError",
    "LinkError",
    "RecordError",
    "Result",
    "Step",
    "analyze",
    "lead",
    "simulate",
    "simulate_runs",
    "verify",
]
