"""framefree for programs and notebooks. These names are the whole public API."""

from framefree._functions import analyze, lead, simulate, simulate_runs, verify
from framefree_shared.bench.devices import Filter, Mount, Tagger, Tags
from framefree_shared.errors import DeviceError, FramefreeError, InputError, LinkError, RecordError
from framefree_shared.evidence.result import Result, Step

__all__ = [
    "DeviceError",
    "Filter",
    "FramefreeError",
    "InputError",
    "LinkError",
    "Mount",
    "RecordError",
    "Result",
    "Step",
    "Tagger",
    "Tags",
    "analyze",
    "lead",
    "simulate",
    "simulate_runs",
    "verify",
]
