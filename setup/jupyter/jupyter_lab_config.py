"""JupyterLab opens on the notebooks' index, if that is below the folder where it starts."""

from pathlib import Path

index = Path(__file__).resolve().parents[2] / "notebooks" / "README.md"
if index.is_relative_to(Path.cwd()):
    url = f"/lab/tree/{index.relative_to(Path.cwd()).as_posix()}"
    c.LabApp.default_url = url  # noqa: F821 (Jupyter gives c)
