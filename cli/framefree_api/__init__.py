"""framefree for programs and notebooks. These names are the whole public API."""

from framefree.bench.devices import Filter, Mount, Tagger, Tags
from framefree.errors import DeviceError, FramefreeError, InputError, LinkError, RecordError
from framefree.evidence.result import Result, Step
from framefree_api._functions import analyze, lead, simulate, simulate_runs, verify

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
