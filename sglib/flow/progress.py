"""Progress bars, for when someone is watching."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

_LONG = 2.0  # seconds: a solve that ends sooner shows nothing


def progress_bar(items: Iterable[Any] | None, show: bool | None = None, **options: Any) -> tqdm:
    """Wrap the items in a progress bar.

    By default it shows in a terminal or a notebook. SGLIB_PROGRESS=0 or 1 overrides that.
    """
    in_notebook = type(sys.stdout).__module__.startswith("ipykernel")
    if in_notebook:  # which shows the standard error in the box of a failure
        options["file"] = sys.stdout
    if show is None:
        watched = sys.stderr.isatty() or in_notebook
        show = {"0": False, "1": True}.get(os.environ.get("SGLIB_PROGRESS", ""), watched)
    return tqdm(items, leave=False, disable=not show, **options)


@contextmanager
def iteration_counter(show: bool | None, title: str) -> Iterator[Callable[[float], None]]:
    """Gives a function to call at each iteration of a solve, with the ε that it has come to."""
    layout = "{desc}: iteration {n}{postfix} [{elapsed}]"
    with progress_bar(None, show, desc=title, bar_format=layout, delay=_LONG, miniters=1) as bar:

        def count(eps: float) -> None:
            bar.set_postfix_str(f"at eps = {eps:.3g}", refresh=False)
            bar.update()

        yield count


@contextmanager
def time_bar(
    show: bool | None, title: str, t_end: float, start: float = 0.0
) -> Iterator[Callable[[float], None]]:
    """Gives a function to call with each level's time. The bar shows the time that is left."""
    layout = "{l_bar}{bar}| t = {n:.3g} of {total:.3g} [{elapsed}<{remaining}]"
    options = {"desc": title, "total": t_end or 1, "initial": start, "bar_format": layout}
    with progress_bar(None, show, **options) as bar:
        yield lambda t: bar.update(min(t, bar.total) - bar.n)
