"""The libraries of the extra `weather`, which only some files need."""

from importlib import import_module
from types import ModuleType

from ..errors import InputError, quote


def extra(module: str, purpose: str) -> ModuleType:
    """Import a library that is needed for this `purpose`."""
    try:
        return import_module(module)
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"{purpose} needs {module}, which cannot be loaded ({quote(error)}). "
            "Install sglib with its extra, as in pip install '/path/to/sglib[weather]'"
        ) from error
