"""Write down what a release promises, for `test_released.py` and `test_docs.py` to hold.

In a checkout of the release: ./run python PATH/TO/record_release.py FOLDER
"""

import inspect
import json
import re
import sys
from pathlib import Path
from pkgutil import resolve_name

import papermill

import sglib
from sglib import cli

ROOT = Path(sglib.__file__).parents[1]
# What docs/contributing.md tells users to extend.
SEAMS = [
    "sglib.model.methods:BOUNDARIES",
    "sglib.model.methods:WALLS",
    "sglib.model.methods:CARRIERS",
    "sglib.model.methods:POTENTIALS",
    "sglib.model.methods:Entry",
    "sglib.potential.boundaries:Boundary",
    "sglib.potential.boundaries.neumann:Neumann",
    "sglib.transport:Carrier",
    "sglib.transport.carrier:Motion",
    "sglib.transport.carrier:Coupling",
    "sglib.transport.parcels:ParcelMotion",
    "sglib.flow.inversion:Inversion",
]
EXAMPLE = re.compile(r"this as `\w+\.toml`|^```(?:python|toml|sh)\n.*?^```", re.M | re.S)


class Unwritten:
    """Stands for a default that is no literal."""

    def __repr__(self):
        return "default"


def signature(function):
    parameters = []
    for parameter in inspect.signature(function).parameters.values():
        default = parameter.default
        if default is not parameter.empty and not isinstance(default, str | int | float | None):
            default = Unwritten()
        if parameter.name != "self":
            parameters.append(parameter.replace(annotation=parameter.empty, default=default))
    return str(inspect.Signature(parameters))


def is_ours(value):
    return getattr(value, "__module__", "").startswith("sglib")


def members(value):
    if inspect.ismodule(value):
        own = [k for k, v in vars(value).items() if getattr(v, "__module__", "") == value.__name__]
        names = getattr(value, "__all__", [*own, *filter(str.isupper, vars(value))])
    elif inspect.isclass(value):
        names = [name for base in filter(is_ours, value.__mro__) for name in vars(base)]
    else:
        names = []
    return sorted({name for name in names if not name.startswith("_")})


def described(name, words):
    """Lines for the name, and for those of its members that are among the words."""
    value = resolve_name(name)
    is_error = inspect.isclass(value) and issubclass(value, Exception)
    has_signature = callable(value) and is_ours(value) and not is_error
    yield name + (signature(value) if has_signature else "")
    for member in members(value):
        if member in words:
            yield from described(f"{name}.{member}", words)


def flags():
    """Each command's flags, with their defaults."""
    commands = cli._parser()._subparsers._group_actions[0].choices
    return {
        command: {
            flag: action.default for action in parser._actions for flag in action.option_strings
        }
        for command, parser in commands.items()
    }


def notebook_parameters():
    notebooks = sorted(ROOT.glob("notebooks/*.ipynb"))
    return {path.stem: list(papermill.inspect_notebook(path)) for path in notebooks}


def record(folder):
    pages = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    texts = [path.read_text() for path in [*pages, *ROOT.glob("notebooks/*.ipynb")]]
    words = set(re.findall(r"\w+", " ".join(texts)))
    names = [*(f"sglib:{name}" for name in sglib.__all__), *SEAMS]
    lines = [f"# Every name that the manual and the notebooks of release {sglib.__version__} use."]
    lines += [line for name in names for line in described(name, words)]
    (folder / "manual").mkdir(parents=True, exist_ok=True)
    (folder / "interface.txt").write_text("\n".join(lines) + "\n")
    (folder / "flags.json").write_text(json.dumps(flags(), indent=1) + "\n")
    (folder / "parameters.json").write_text(json.dumps(notebook_parameters(), indent=1) + "\n")
    for page in pages:
        if examples := EXAMPLE.findall(page.read_text()):
            (folder / "manual" / page.name).write_text("\n\n".join(examples) + "\n")


if __name__ == "__main__":
    record(Path(sys.argv.pop()))
