"""Frames for ParaView. The lattice is a regular grid, so each frame is VTK image data."""

import base64
import zlib
from collections.abc import Mapping
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np

from .snapshot import Snapshot
from .storage import VERSIONS, write_text


def _write(path: Path, root: Element) -> None:
    root.set("sglib_format_version", str(VERSIONS["frames"]))
    write_text(path, '<?xml version="1.0"?>\n' + tostring(root, encoding="unicode") + "\n")


def _encode(values: np.ndarray) -> str:
    """One zlib block, after a header of the block count and the sizes before and after."""
    raw = values.astype("<f8").tobytes()
    packed = zlib.compress(raw, 1)
    header = np.array([1, len(raw), len(raw), len(packed)], dtype="<u8").tobytes()
    return (base64.b64encode(header) + base64.b64encode(packed)).decode()


def write_frame(path: Path, snapshot: Snapshot) -> None:
    """Write α, ψ and ∇ψ at the density's nodes."""
    lattice, box = snapshot.alpha.lattice, snapshot.domain
    pad, last = 3 - box.dim, lattice.shape[0] - 1
    fields = {
        "alpha": snapshot.alpha.values[:, None],
        "psi": snapshot.psi(lattice.points)[:, None],
        "grad_psi": np.pad(snapshot.gradient(lattice.points), [(0, 0), (0, pad)]),
    }
    root = Element("VTKFile", type="ImageData", version="1.0", byte_order="LittleEndian")
    root.attrib |= {"header_type": "UInt64", "compressor": "vtkZLibDataCompressor"}
    extent = " ".join([f"0 {last}"] * box.dim + ["0 0"] * pad)
    origin = " ".join(map(str, [*box.lower, *[0] * pad]))
    spacing = " ".join(map(str, [*box.lengths / last, *[1] * pad]))
    image = SubElement(root, "ImageData", WholeExtent=extent, Origin=origin, Spacing=spacing)
    data = SubElement(SubElement(image, "Piece", Extent=extent), "PointData", Scalars="alpha")
    x_fastest = np.arange(lattice.size).reshape(lattice.shape).T.ravel()
    for name, values in fields.items():
        array = SubElement(data, "DataArray", type="Float64", Name=name, format="binary")
        array.set("NumberOfComponents", str(values.shape[1]))
        array.text = _encode(values[x_fastest])
    _write(path, root)


def write_series(path: Path, frames: Mapping[str, float]) -> None:
    """Write the index of the frames, from each one's relative path and time."""
    root = Element("VTKFile", type="Collection", version="1.0")
    collection = SubElement(root, "Collection")
    for file, t in frames.items():
        SubElement(collection, "DataSet", timestep=str(t), file=file)
    _write(path, root)
