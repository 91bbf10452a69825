"""Progress bars, for when someone is watching."""

import os
import sys
from collections.abc import Iterable
from typing import Any

from tqdm import tqdm


def progress_bar(items: Iterable[Any], show: bool | None = None, **options: Any) -> Iterable[Any]:
    """By default it shows in a terminal or a notebook, unless SGLIB_PROGRESS is 0."""
    if show is None:
        watched = sys.stderr.isatty() or "ipykernel" in sys.modules
        show = watched and os.environ.get("SGLIB_PROGRESS") != "0"
    return tqdm(items, leave=False, disable=not show, **options)
