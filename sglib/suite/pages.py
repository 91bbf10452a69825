"""The executed notebooks and the manual as HTML pages, which need no network and link up."""

import posixpath
import re
import shutil
from collections.abc import Collection
from html import unescape
from pathlib import Path
from typing import Any

import nbformat
from jinja2 import Environment, PackageLoader, StrictUndefined
from latex2mathml.converter import convert
from markupsafe import Markup
from nbconvert import HTMLExporter
from nbconvert.filters.markdown_mistune import IPythonRenderer, MarkdownWithMath
from pygments.formatters import HtmlFormatter

from ..results.provenance import shipped
from ..results.storage import write_text

MANUAL = "manual"  # the report's folder for the pages of `docs`
_LINK = re.compile(r"\]\((?!\w+:)([^)#\s]+)")


def template(name: str) -> Any:
    loader = PackageLoader("sglib", "suite")
    pages = Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    return pages.get_template(name)


def _in_the_report(target: str, folder: str, notebooks: Collection[str]) -> str | None:
    """Where a link from a `folder` of the source leads from one of the report's, if anywhere."""
    path = Path(posixpath.normpath(posixpath.join(folder, target)))
    if path.parent.name == "docs":
        return (
            f"../{MANUAL}/{path.stem}.html" if path.suffix == ".md" else f"../{MANUAL}/{path.name}"
        )
    if path.suffix == ".ipynb" and path.stem in notebooks:
        return f"../{path.stem}/{path.stem}.html"
    is_index = path.name in ("README.md", "verdicts.md") and path.parent.name != "data"
    return "../report.html" if is_index else None


class _Renderer(IPythonRenderer):
    """Equations become MathML, and headings get the anchors that the manual's links name."""

    def __init__(self, folder: str, notebooks: Collection[str]):
        super().__init__(escape=True)
        self._place = folder, notebooks

    def block_math(self, body: str) -> str:
        return convert(body, display="block")

    def inline_math(self, body: str) -> str:
        return convert(body)

    def heading(self, text: str, level: int, **attributes: Any) -> str:
        words = unescape(re.sub("<[^>]*>", "", text)).lower()
        anchor = re.sub(r"[^\w-]", "", words.replace(" ", "-"))
        return f'<h{level} id="{anchor}">{text}</h{level}>\n'

    def link(self, text: str, url: str, title: str | None = None) -> str:
        target, mark, anchor = url.partition("#")
        if target and not re.match(r"\w+:", target):
            found = _in_the_report(target, *self._place)
            if found is None:
                return text
            url = found if found.endswith("report.html") else found + mark + anchor
        return super().link(text, url, title)


def _write_page(path: Path, body: str) -> None:
    code = HtmlFormatter().get_style_defs(".highlight")
    page = template("page.html").render(title=path.stem, body=Markup(body), code=Markup(code))
    write_text(path, page)


def write_manual(out: Path, notebooks: Collection[str]) -> None:
    """Write the manual into the report's folder, which is to have these `notebooks`."""
    (out / MANUAL).mkdir(exist_ok=True)
    for source in shipped("docs").glob("*.*"):
        if source.suffix != ".md":
            shutil.copyfile(source, out / MANUAL / source.name)
            continue
        markdown = MarkdownWithMath(renderer=_Renderer("docs", notebooks))
        body = markdown.render(source.read_text(encoding="utf-8"))
        _write_page(out / MANUAL / f"{source.stem}.html", body)


def write_notebook(executed: Path, notebooks: Collection[str]) -> None:
    """Write a page beside an executed notebook, and point the notebook's own links at the pages."""
    notebook = nbformat.read(executed, 4)
    markdown = MarkdownWithMath(renderer=_Renderer("notebooks", notebooks))
    exporter = HTMLExporter(
        template_name="basic",
        exclude_input_prompt=True,
        exclude_output_prompt=True,
        filters={"markdown2html": markdown.render},
    )
    body, _ = exporter.from_notebook_node(notebook)
    _write_page(executed.with_suffix(".html"), body)

    def moved(link: re.Match[str]) -> str:
        return "](" + (_in_the_report(link[1], "notebooks", notebooks) or "../report.html")

    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            cell.source = _LINK.sub(moved, cell.source)
    write_text(executed, nbformat.writes(notebook))
