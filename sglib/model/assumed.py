"""What sglib has chosen for a weather field, where its user left `balance` or `beta` out."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Assumed:
    """The choices. A stored run may have begun without them, and then resumes without them."""

    unbalanced: Callable[[np.ndarray], np.ndarray] | None = None  # P as given, if it was balanced
    beta: float | None = None  # the strength of β's term, if that was added
    dilemma: str = ""  # why no start is right, so that a new run needs its user's choice
