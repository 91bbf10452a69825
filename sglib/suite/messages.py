"""What a sweep sends to a worker, and what it gets back."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from ..model.problem import Problem


@dataclass(frozen=True)
class Request:
    """What a worker is to do. A file's problem and mesh are as they were when the sweep began."""

    problem: Problem | tuple  # or the arguments that load a built-in case, which a worker keeps
    keywords: dict[str, Any]
    mesh: bytes | None  # a Gmsh file
    snapshots: list[float]
    stationary: bool
    code: str  # the hash of sglib's source


class Reply(NamedTuple):
    """A result's file, or the failure. An AccuracyError has both."""

    result: bytes | None
    failure: Exception | None
