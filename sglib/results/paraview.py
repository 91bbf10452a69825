"""Frames for ParaView. The lattice is a regular grid, so each frame is VTK image data."""

import base64
import zlib
from collections.abc import Mapping
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np

from .snapshot import Parcels, Snapshot
from .storage import VERSIONS, write_text


def _write(path: Path, root: Element) -> None:
    root.set("sglib_format_version", str(VERSIONS["frames"]))
    write_text(path, '<?xml version="1.0"?>\n' + tostring(root, encoding="unicode") + "\n")


def _file(kind: str) -> Element:
    root = Element("VTKFile", type=kind, version="1.0", byte_order="LittleEndian")
    root.attrib |= {"header_type": "UInt64", "compressor": "vtkZLibDataCompressor"}
    return root


def _add(parent: Element, name: str, values: np.ndarray) -> None:
    """An array with a row for each point, as one zlib block after its count and sizes."""
    kind, code = ("Int64", "<i8") if values.dtype.kind == "i" else ("Float64", "<f8")
    array = SubElement(parent, "DataArray", type=kind, Name=name, format="binary")
    array.set("NumberOfComponents", str(values[0].size))
    raw = values.astype(code).tobytes()
    packed = zlib.compress(raw, 1)
    header = np.array([1, len(raw), len(raw), len(packed)], dtype="<u8").tobytes()
    array.text = (base64.b64encode(header) + base64.b64encode(packed)).decode()


def write_frame(path: Path, snapshot: Snapshot) -> None:
    """Write α, ψ and ∇ψ at the density's nodes, and any parcels to a .vtp file beside that."""
    lattice, box = snapshot.alpha.lattice, snapshot.domain
    pad = 3 - box.dim
    fields = {
        "alpha": snapshot.alpha.values[:, None],
        "psi": snapshot.psi(lattice.points)[:, None],
        "grad_psi": np.pad(snapshot.gradient(lattice.points), [(0, 0), (0, pad)]),
    }
    root = _file("ImageData")
    extent = " ".join([f"0 {count - 1}" for count in lattice.shape] + ["0 0"] * pad)
    origin = " ".join(map(str, [*box.lower, *[0] * pad]))
    spacing = " ".join(map(str, [*lattice.spacing, *[1] * pad]))
    image = SubElement(root, "ImageData", WholeExtent=extent, Origin=origin, Spacing=spacing)
    data = SubElement(SubElement(image, "Piece", Extent=extent), "PointData", Scalars="alpha")
    x_fastest = np.arange(lattice.size).reshape(lattice.shape).T.ravel()
    for name, values in fields.items():
        _add(data, name, values[x_fastest])
    if snapshot.parcels:  # first, so that a frame never lacks them
        _write_parcels(path.with_suffix(".vtp"), snapshot.parcels)
    _write(path, root)


def _write_parcels(path: Path, parcels: Parcels) -> None:
    (count, dim), root = parcels.X.shape, _file("PolyData")
    sizes = {"NumberOfPoints": str(count), "NumberOfVerts": str(count)}
    piece = SubElement(SubElement(root, "PolyData"), "Piece", sizes)
    data = SubElement(piece, "PointData", Scalars="alpha")
    _add(data, "alpha", parcels.alpha)
    _add(data, "mass", parcels.mass)
    _add(SubElement(piece, "Points"), "X", np.pad(parcels.X, [(0, 0), (0, 3 - dim)]))
    vertices = SubElement(piece, "Verts")
    _add(vertices, "connectivity", np.arange(count))
    _add(vertices, "offsets", np.arange(count) + 1)
    _write(path, root)


def write_series(path: Path, frames: Mapping[str, float]) -> None:
    """Write the index of the frames, from each one's relative path and time."""
    root = Element("VTKFile", type="Collection", version="1.0")
    collection = SubElement(root, "Collection")
    for file, t in frames.items():
        part = str(int(file.endswith(".vtp")))
        SubElement(collection, "DataSet", timestep=str(t), part=part, file=file)
    _write(path, root)
