"""ILDG and SciDAC files, both of which are chains of LIME records."""

import math
import re
import struct
import zlib
from functools import partial
from typing import BinaryIO

import numpy as np
from torch import Tensor

from torchlat._errors import InputError
from torchlat.io import _layout
from torchlat.io._layout import Label, Lattice, Numbers
from torchlat.io._slabs import of_all_ranks, site_places, write_sites
from torchlat.lattice._geometry import volume

_MAGIC = 0x456789AB
_HEADER = struct.Struct(">IHHQ128s")
_OPENS, _CLOSES = 0x8000, 0x4000
_XML = '<?xml version="1.0" encoding="UTF-8"?>'


def recognise(data: memoryview) -> bool:
    return bytes(data[:4]) == _MAGIC.to_bytes(4, "big")


def stated_lattice(data: memoryview) -> Lattice | None:
    records = _records(data)
    if "ildg-format" in records:
        return _layout.lattice_from_xyzt([_tag(records, "ildg-format", f"l{x}") for x in "xyzt"])
    dims = _tag(records, "scidac-private-file-xml", "dims")
    return _layout.lattice_from_xyzt(dims.split()) if dims else None


def _tag(records: dict[str, memoryview], record: str, name: str) -> str | None:
    """Real files carry XML that no parser accepts, so tags are searched for."""
    found = re.search(f"<{name}>([^<]*)</".encode(), records.get(record, b""))
    return found[1].decode("latin-1").strip() if found else None


def read(data: memoryview, lattice: Lattice | None) -> Tensor:
    records = _records(data)
    binary = records.get("ildg-binary-data", records.get("scidac-binary-data"))
    if binary is None:
        raise InputError("truncated or not a gauge field: no LIME record holds binary data")
    tag = partial(_tag, records)
    lattice = _layout.require_lattice(stated_lattice(data) or lattice, len(binary) / 576)
    colours = _colours(records, len(binary), lattice)
    if (rows := tag("ildg-format", "rows") or str(colours)) not in (str(colours - 1), str(colours)):
        raise InputError(f"damaged: a link of SU({colours}) cannot have {rows!r:.20} rows")
    stated = tag("ildg-format", "precision") or tag("scidac-private-record-xml", "precision")
    reals = 8 * int(rows) * colours  # of a site
    single = stated in ("32", "F") if stated else len(binary) == 4 * reals * math.prod(lattice)
    numbers = _layout.payload(binary, ">f4" if single else ">f8", lattice, int(rows), colours)
    if vouched := "scidac-checksum" in records:
        sums = [_layout.hexadecimal(tag("scidac-checksum", n), n) for n in ("suma", "sumb")]
        vouched = _layout.check_sums(sums, _checksums(numbers.reshape(-1, reals)))
    links = _layout.from_standard_order(numbers, lattice, colours)
    if note := re.search(rb"plaquette\s*=\s*([-+.\deE]+)", records.get("xlf-info", b"")):
        found = _layout.mean_plaquette(links)
        _layout.check_stated("plaquette", note[1].decode(), found, math.inf if vouched else 0)
    return links


def _colours(records: dict[str, memoryview], size: int, lattice: Lattice) -> int:
    """As the file states it, or else by the size of whole matrices in either precision."""
    field = _tag(records, "ildg-format", "field")
    if field is not None and not re.fullmatch(r"su\d\d?gauge", field):
        raise InputError(f"holds a field {field!r:.40}, not one like su3gauge")
    stated = {_tag(records, "scidac-private-record-xml", "colors"), field and field[2:-5]} - {None}
    if len(stated) > 1 or not all(re.fullmatch(r"\d\d?", n or "") for n in stated):
        raise InputError(f"damaged: its number of colours is {sorted(map(str, stated))!r:.40}")
    entries = size / (4 * math.prod(lattice))
    by_size = (n for n in range(2, 9) if entries in (8 * n * n, 16 * n * n))
    return _layout.known_colours(int(next(iter(stated), None) or next(by_size, 3)))


def write(file: BinaryIO, links: Tensor, label: Label) -> None:
    numbers, extents = _layout.to_standard_order(links), _layout.xyzt(links)
    suma, sumb = _checksums(numbers)
    dims = "".join(f"{extent} " for extent in extents)
    sizes = {f"l{axis}": extent for axis, extent in zip("xyzt", extents, strict=True)}
    n = links.shape[-1]
    datatype = f"QDP_D{n if n <= 3 else 'N'}_ColorMatrix"
    matrices = {"datatype": datatype, "precision": "D", "colors": n, "spins": 1}
    record = {"date": "", "recordtype": 0, **matrices, "typesize": 16 * n**2, "datacount": 4}
    ildg = {"field": f"su{n}gauge", "precision": 64, **sizes}
    info = {"plaquette": f"{_layout.mean_plaquette(links):.12f}", "trajectory nr": label.sequence}
    info |= {} if label.beta is None else {"beta": label.beta}
    records = [
        (
            "scidac-private-file-xml",
            _OPENS,
            _xml("scidacFile", "1.1", spacetime=4, dims=dims, volfmt=0),
        ),
        ("scidac-file-xml", _CLOSES, _xml("torchlat", "1.0")),
        ("scidac-private-record-xml", _OPENS, _xml("scidacRecord", "1.1", **record)),
        ("scidac-record-xml", 0, _xml("torchlat", "1.0")),
        ("xlf-info", 0, "".join(f"{name} = {value}\n" for name, value in info.items()).encode()),
        ("ildg-format", 0, _xml('ildgFormat xmlns="http://www.lqcd.org/ildg"', "1.0", **ildg)),
        ("ildg-data-lfn", 0, label.name.encode()),
        ("ildg-binary-data", 0, None),
        (
            "scidac-checksum",
            _CLOSES,
            _xml("scidacChecksum", "1.0", suma=f"{suma:x}", sumb=f"{sumb:x}"),
        ),
    ]
    for kind, flags, content in records:
        length = volume(links) * numbers[0].nbytes if content is None else len(content)
        file.write(_HEADER.pack(_MAGIC, 1, flags, length, kind.encode()))
        if content is None:
            write_sites(file, numbers)
        else:
            file.write(content + bytes(-length % 8))


def _xml(root: str, version: str, **tags: object) -> bytes:
    body = "".join(f"<{tag}>{value}</{tag}>" for tag, value in {"version": version, **tags}.items())
    return f"{_XML}<{root}>{body}</{root.split()[0]}>".encode()


def _records(data: memoryview) -> dict[str, memoryview]:
    records: dict[str, memoryview] = {}
    position = 0
    while position < len(data):
        if len(data) - position < _HEADER.size:
            raise InputError(f"truncated inside the LIME header at byte {position}")
        magic, _, _, length, label = _HEADER.unpack_from(data, position)
        if magic != _MAGIC:
            raise InputError(f"damaged: no LIME record starts at byte {position}")
        kind, start = label.split(b"\0")[0].decode("latin-1"), position + _HEADER.size
        if length > len(data) - start:
            raise InputError(
                f"truncated: record {kind!r} claims {length} bytes, found {len(data) - start}"
            )
        if kind.endswith("binary-data") and kind in records:
            raise InputError("holds more than one field")
        records[kind] = data[start : start + length]
        position = start + length + -length % 8
    return records


def _checksums(numbers: Numbers) -> tuple[int, int]:
    words = np.array([zlib.crc32(site.data) for site in numbers.view(np.uint8)], np.uint32)
    own = _layout.rotated_sums(words, site_places(len(words)))
    suma, sumb = np.bitwise_xor.reduce(of_all_ranks(own)).tolist()
    return suma, sumb
