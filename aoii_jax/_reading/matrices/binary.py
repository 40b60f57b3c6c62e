"""NumPy, MATLAB and Matrix Market files, through the readers of NumPy and SciPy.

Each one learns the shape from the header, and refuses a large matrix before it is allocated.
"""

import io
import math
import os
import re
import zipfile
from typing import IO, Any

import numpy as np

from aoii_jax._files.files import foreign_errors
from aoii_jax._model.errors import FileFormatError, LimitError
from aoii_jax._model.limits import CELLS, FILE_BYTES, MAX_STATES
from aoii_jax._model.options import option
from aoii_jax._model.source import check_shape
from aoii_jax._model.text import quoted
from aoii_jax._reading.matrices.captions import Caption
from aoii_jax._reading.matrices.drafts import Draft

NPY_MAGIC = b"\x93NUMPY"
_NAME_KEYS = ("states", "names", "labels")


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    with foreign_errors(".npy file"):
        old = np.lib.format.read_magic(file) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        return read(file)


def _checked_shape(file: IO[bytes]) -> tuple[int, ...]:
    """The shape in the header of a .npy file, if an array of that size may be allocated."""
    shape, _, dtype = _npy_header(file)
    if len(shape) == 2 and shape[0] == shape[1] > MAX_STATES:
        check_shape(shape)
    CELLS.check(math.prod(shape))
    FILE_BYTES.check(math.prod(shape) * dtype.itemsize)
    return shape


def read_npy(data: bytes) -> Draft:
    """A dense array."""
    check_shape(_checked_shape(io.BytesIO(data)))
    with foreign_errors(".npy file"):
        return Draft(np.load(io.BytesIO(data), allow_pickle=False))


def read_stack(path: str) -> np.ndarray | None:
    """The matrices of a (count, N, N) .npy file, mapped from disk; None for any other name."""
    if not path.lower().endswith(".npy") or not os.path.isfile(path):
        return None
    with foreign_errors(".npy file"):
        array: np.ndarray = np.load(path, mmap_mode="r", allow_pickle=False)
    if array.ndim == 3 and array.dtype.kind not in "biufc":
        raise FileFormatError(f"a stack of generators must hold numbers, not {array.dtype}")
    return array if array.ndim == 3 and len(array) else None


def read_npz(data: bytes, select: str | None) -> Draft:
    """One array of an archive, with its `states` if it has them, or a SciPy sparse matrix."""
    with foreign_errors(".npz file"), np.load(io.BytesIO(data), allow_pickle=False) as arrays:
        archive = zipfile.ZipFile(io.BytesIO(data))

        def load(key: str) -> np.ndarray:
            shape = _checked_shape(archive.open(f"{key}.npy"))
            if key in _NAME_KEYS:
                _check_names(shape)
            return arrays[key]

        if {"format", "shape", "data"} <= set(arrays):
            from scipy import sparse

            for key in arrays:
                load(key)
            check_shape(tuple(arrays["shape"].tolist()))
            return Draft(_checked_sparse(sparse.load_npz(io.BytesIO(data))))
        name = _choose({key: _npy_header(archive.open(f"{key}.npy"))[0] for key in arrays}, select)
        names = next((load(key).astype(str).tolist() for key in _NAME_KEYS if key in arrays), None)
        return Draft(load(name), names)


def read_mat(data: bytes, select: str | None) -> Draft:
    """One variable of a MATLAB file, with its `states` if it has them."""
    from scipy.io import loadmat, whosmat

    if data.startswith(b"MATLAB 7.3"):
        raise FileFormatError("MATLAB's v7.3 format is not read; save with save(file, 'Q', '-v7')")
    with foreign_errors("MATLAB file"):
        listing = whosmat(io.BytesIO(data))
        shapes = {
            name: shape for name, shape, kind in listing if kind not in ("char", "cell", "struct")
        }
        structs = [name for name, _, kind in listing if kind in ("struct", "cell")]
        structs = [name for name in structs if name not in _NAME_KEYS]
        if select in structs or (structs and not select and not _square(shapes)):
            raise FileFormatError(
                f"a matrix inside a struct or cell array, as {quoted(structs)} is, is not read; "
                "save the matrix as a variable of its own"
            )
        for key, shape, _ in listing:
            if key in _NAME_KEYS:
                _check_names(shape)
        name = _choose(shapes, select)
        variables = loadmat(io.BytesIO(data), variable_names=[name, *_NAME_KEYS], squeeze_me=True)
        names = next((variables[key] for key in _NAME_KEYS if key in variables), None)
        states = None if names is None else [str(item).strip() for item in np.ravel(names)]
        return Draft(_checked_sparse(variables[name]), states)


def read_matrix_market(text: str) -> Draft:
    """A dense or sparse Matrix Market file."""
    from scipy.io import mminfo, mmread

    data = (text.strip().replace("\u2212", "-") + "\n").encode()
    with foreign_errors("Matrix Market file"):
        rows, columns, entries, layout, field, _ = mminfo(io.BytesIO(data))
        check_shape((rows, columns))
        CELLS.check(entries)
        if field == "pattern":
            raise FileFormatError("a Matrix Market pattern has no rates")
        # SciPy's reader stops at a decimal comma or a stray cell without a word.
        count = 2 * (layout == "coordinate") + 1 + (field == "complex")
        number = r"[-+]?\d+" if field == "integer" else r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
        entry = re.compile(rf"\s*{number}(?:\s+{number}){{{count - 1}}}\s*")
        lines = list(enumerate(text.replace("\u2212", "-").split("\n"), 1))
        titles = [
            Caption(f"line {k}", line, True) for k, line in lines if re.match(" *%(?!%M)", line)
        ]
        body = [(k, line) for k, line in lines if line.strip() and line.lstrip()[0] != "%"][1:]
        for k, line in body:
            if not entry.fullmatch(line):
                raise FileFormatError(
                    f"line {k} is not {count} {field} numbers with decimal points"
                )
        if layout == "coordinate" and entries != len(body):
            raise FileFormatError(
                f"the header announces {entries} entries, but there are {len(body)}"
            )
        return Draft(mmread(io.BytesIO(data)), titles=titles)


def _check_names(shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MAX_STATES:
        raise LimitError(f"there are {math.prod(shape)} names, and the limit is {MAX_STATES}")


def _square(shapes: dict[str, tuple[int, ...]]) -> list[str]:
    return [name for name, shape in shapes.items() if len(shape) == 2 and shape[0] == shape[1] > 1]


def _checked_sparse(matrix: Any) -> Any:
    """Indices of a damaged sparse matrix would otherwise be followed out of bounds."""
    if hasattr(matrix, "check_format"):
        matrix.check_format()
    return matrix


def _choose(shapes: dict[str, tuple[int, ...]], select: str | None) -> str:
    square = _square(shapes)
    if select is None and len(square) != 1 and len(shapes) != 1:
        raise FileFormatError(
            f"choose one of the square matrices {quoted(square)} with {option('select')}"
            if square
            else f"there is no square matrix among the variables {quoted(shapes)}"
        )
    name = select or (square or list(shapes))[0]
    if name not in shapes:
        raise FileFormatError(f"there is no matrix {quoted([name])}, only {quoted(shapes)}")
    check_shape(tuple(shapes[name]))
    return name
