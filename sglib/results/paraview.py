"""Frames for ParaView. The lattice is a regular grid, so each frame is VTK image data."""

import zlib
from base64 import b64encode
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
from mpi4py import MPI

from ..shards import Shards
from .cells import Cells
from .lattice import Lattice
from .snapshot import Snapshot
from .storage import VERSIONS, atomic, chunks_of

_DATA = "\0"  # marks an array's place in the XML


def _write(path: Path, root: Element, arrays: Sequence[Any] = ()) -> None:
    root.set("sglib_format_version", str(VERSIONS["frames"]))
    text = '<?xml version="1.0"?>\n' + tostring(root, encoding="unicode") + "\n"
    first, *rest = text.split(_DATA)
    with atomic(path) as partial, partial.open("wb") as file:
        file.write(first.encode())
        for array, after in zip(arrays, rest, strict=True):
            _stream(file, array)
            file.write(after.encode())


def _stream(file: BinaryIO, array: Any) -> None:
    """Write one zlib block after its count and sizes, which are known only at its end."""
    start = file.tell()
    packer = zlib.compressobj(1)
    pending = b""
    sizes = np.array([1, 0, 0, 0], dtype="<u8")
    file.write(b64encode(sizes.tobytes()))
    for chunk in chunks_of(array):
        raw = chunk.astype(f"<{chunk.dtype.kind}8").tobytes()
        pending += packer.compress(raw)
        ready = len(pending) // 3 * 3  # base64 takes three bytes at a time
        file.write(b64encode(pending[:ready]))
        sizes[1:] += np.array([len(raw), len(raw), ready], dtype="<u8")
        pending = pending[ready:]
    pending += packer.flush()
    sizes[3] += len(pending)
    file.write(b64encode(pending))
    file.seek(start)
    file.write(b64encode(sizes.tobytes()))
    file.seek(0, 2)


def _file(kind: str) -> Element:
    root = Element("VTKFile", type=kind, version="1.0", byte_order="LittleEndian")
    root.attrib |= {"header_type": "UInt64", "compressor": "vtkZLibDataCompressor"}
    return root


def _add(parent: Element, name: str, values: Any) -> None:
    """An array with a row for each point."""
    kind = "Int64" if values.dtype.kind == "i" else "Float64"
    array = SubElement(parent, "DataArray", type=kind, Name=name, format="binary")
    array.set("NumberOfComponents", str(np.prod(values.shape[1:], dtype=int)))
    array.text = _DATA


class Image:
    """The arrays of a frame's two files, each left on its ranks until it is written."""

    def __init__(self, part: Snapshot, lattice: Lattice, steps: np.ndarray, comm: MPI.Comm):
        """`part` has this rank's parcels, and the nodes that lie at `steps` in the `lattice`."""
        self.lattice = lattice
        X = part.alpha.lattice.points
        x_fastest = np.asarray(np.ravel_multi_index(tuple(steps), lattice.shape, order="F"))
        gradient = _in_space(part.gradient(X))
        nodal = {"alpha": part.alpha.values, "psi": part.psi(X), "grad_psi": gradient}
        self.nodal = {name: Shards(comm, x_fastest, v, lattice.size) for name, v in nodal.items()}
        self.parcels: dict[str, Shards] = {}
        parcels = part.parcels
        if parcels:  # each is a vertex
            numbers = (comm.exscan(len(parcels.X)) or 0) + np.arange(len(parcels.X))
            carried = {"alpha": parcels.alpha, "mass": parcels.mass}
            carried |= {"place": _in_space(parcels.x)} if isinstance(parcels, Cells) else {}
            carried |= {"X": _in_space(parcels.X), "connectivity": numbers, "offsets": numbers + 1}
            self.parcels = {name: Shards.of_blocks(comm, rows) for name, rows in carried.items()}

    @classmethod
    def of(cls, snapshot: Snapshot) -> "Image":
        """Make the frame of a snapshot that this rank has whole."""
        snapshot.require_whole()
        lattice = snapshot.alpha.lattice
        return cls(
            snapshot, lattice, np.indices(lattice.shape).reshape(-1, lattice.size), MPI.COMM_SELF
        )

    @property
    def arrays(self) -> list[Shards]:
        """The frame's fields, in the order in which they are written."""
        return [*self.parcels.values(), *self.nodal.values()]

    def write(self, path: Path) -> None:
        if self.parcels:  # first, so that a frame never lacks them
            self._write_parcels(path.with_suffix(".vtp"))
        lattice = self.lattice
        root = _file("ImageData")
        pad = 3 - lattice.domain.dim
        extent = " ".join([f"0 {count - 1}" for count in lattice.shape] + ["0 0"] * pad)
        origin = " ".join(map(str, [*lattice.domain.lower, *[0] * pad]))
        spacing = " ".join(map(str, [*lattice.spacing, *[1] * pad]))
        image = SubElement(root, "ImageData", WholeExtent=extent, Origin=origin, Spacing=spacing)
        data = SubElement(SubElement(image, "Piece", Extent=extent), "PointData", Scalars="alpha")
        for name, values in self.nodal.items():
            _add(data, name, values)
        _write(path, root, list(self.nodal.values()))

    def _write_parcels(self, path: Path) -> None:
        count = str(self.parcels["X"].shape[0])
        root = _file("PolyData")
        sizes = {"NumberOfPoints": count, "NumberOfVerts": count}
        piece = SubElement(SubElement(root, "PolyData"), "Piece", sizes)
        data = SubElement(piece, "PointData", Scalars="alpha")
        points = SubElement(piece, "Points")
        vertices = SubElement(piece, "Verts")
        parents = [data] * (len(self.parcels) - 3) + [points, vertices, vertices]
        for parent, (name, values) in zip(parents, self.parcels.items(), strict=True):
            _add(parent, name, values)
        _write(path, root, list(self.parcels.values()))


def _in_space(vectors: np.ndarray) -> np.ndarray:
    return np.pad(vectors, [(0, 0), (0, 3 - vectors.shape[1])])


def write_series(path: Path, frames: Mapping[str, float]) -> None:
    """Write the index of the frames, from each one's relative path and time."""
    root = Element("VTKFile", type="Collection", version="1.0")
    collection = SubElement(root, "Collection")
    for file, t in frames.items():
        part = str(int(file.endswith(".vtp")))
        SubElement(collection, "DataSet", timestep=str(t), part=part, file=file)
    _write(path, root)
