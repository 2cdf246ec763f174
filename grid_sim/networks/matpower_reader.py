"""MATPOWER cases, as text (.m) and as saved variables (.mat)."""

import io
import struct
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
from scipy.io import loadmat

from common.errors import InputError
from common.files import decode
from grid_sim.networks.checks import check_unpacked
from grid_sim.networks.matlab_script import Case, parse_case
from grid_sim.networks.matlab_values import Matrix
from grid_sim.networks.matpower_model import build_network

_COMPRESSED = 15  # the tag of a zlib-packed variable in a version 5 MAT-file


def read_m(data: bytes, path: Path) -> tuple[pp.pandapowerNet, list[str]]:
    try:
        text = decode(data, path)
    except InputError:  # only comments and strings can be other than ASCII, and neither is used
        text = decode(data, path, "latin-1")
    return build_network(parse_case(text, path), path)


def read_mat(data: bytes, path: Path) -> tuple[pp.pandapowerNet, list[str]]:
    order = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}.get(data[124:128])
    if order is None:
        raise InputError(
            f"{path}: not a MAT-file of version 5 to 7; write it with save('case.mat', 'mpc', '-v7')"
        )
    _check_packed_size(data, order, path)
    variables = loadmat(io.BytesIO(data), simplify_cells=True)
    cases = {name: value for name, value in variables.items() if isinstance(value, dict) and "bus" in value}
    if len(cases) > 1 and "mpc" not in cases:
        raise InputError(f"{path}: holds the cases {', '.join(cases)}; save one alone, or call it mpc")
    fields = cases.get("mpc") or next(iter(cases.values()), variables)
    return build_network(Case({k: _matrix(v) for k, v in fields.items() if not k.startswith("_")}), path)


def _matrix(value: Any) -> Matrix:
    numeric = isinstance(value, int | float) or (
        isinstance(value, np.ndarray) and value.dtype.kind in "biufc"
    )
    return np.array(np.real(value), float, ndmin=2) if numeric else np.empty((0, 0))


def _check_packed_size(data: bytes, order: str, path: Path) -> None:
    at, total = 128, 0
    while at + 8 <= len(data):
        tag, size = struct.unpack_from(f"{order}II", data, at)
        start, at = at + 8, at + 8 + size
        if tag == _COMPRESSED:
            unpacker = zlib.decompressobj()
            for chunk in range(start, min(at, len(data)), 4096):
                total += len(unpacker.decompress(data[chunk : min(chunk + 4096, at)]))
                check_unpacked(total, path)
