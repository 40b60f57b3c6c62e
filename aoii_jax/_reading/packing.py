"""What a file's first bytes say: compression to undo, or a format that is not read."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from typing import Any

from aoii_jax._files.files import foreign_errors, read_limited
from aoii_jax._model.errors import FileFormatError
from aoii_jax._model.limits import UNPACKED_BYTES, Limit
from aoii_jax._model.options import option
from aoii_jax._model.text import quoted

ZIP = b"PK\x03\x04"
_STREAMS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh\d1AY": bz2, rb"\xfd7zXZ": lzma}
_UNREAD = {
    rb"\xd0\xcf\x11\xe0": "the old .xls format",
    rb"PK\x03\x04.{26}mimetypeapplication/vnd\.oasis": "OpenDocument (.ods)",
    rb"\x89HDF": "HDF5",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"RD[XA]\d\n|X\n\0\0\0": "R's .RData or .rds",
    rb"SQLite format": "an SQLite database",
    rb"ARROW1|FEA1": "Arrow (Feather)",
    rb"\x28\xb5\x2f\xfd": "Zstandard compression",
    rb"7z\xbc\xaf|Rar!\x1a": "a 7z or RAR archive",
    rb".{257}ustar": "a tar archive",
    rb"%PDF-": "PDF",
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)": "XML or HTML",
}
_UNREAD_MEMBERS = {
    "content.xml": "OpenDocument (.ods)",
    "xl/workbook.bin": "Excel's binary .xlsb",
    "word/document.xml": "a Word document",
    "Index/Document.iwa": "Apple's Numbers",
}


def members(data: bytes) -> list[str]:
    """The files in a zip archive, without what macOS adds."""
    with foreign_errors("zip archive"):
        listing = zipfile.ZipFile(io.BytesIO(data)).infolist()
    UNPACKED_BYTES.check(sum(item.file_size for item in listing))
    names = (item.filename for item in listing if not item.is_dir())
    return [name for name in names if not re.search(r"^__MACOSX/|\.DS_Store$", name)]


def check_no_parts(select: str | None) -> None:
    """Refuse `select` for a file that has nothing to choose from."""
    if select is not None:
        raise FileFormatError(
            f"there is no sheet or key {quoted([select])}; leave out {option('select')}"
        )


def unpack(data: bytes, select: str | None, limit: Limit) -> tuple[bytes, str | None]:
    """The content of a compressed file, and `select` unless it was spent on choosing a member.

    A workbook and a .npz file are zip archives too, and stay as they are.
    """
    for mark, module in _STREAMS.items():
        if re.match(mark, data):
            with foreign_errors(f"{module.__name__} file"):
                data = read_limited(module.open(io.BytesIO(data)), limit)
    names = members(data) if data.startswith(ZIP) else []
    unread = [name for mark, name in _UNREAD.items() if re.match(mark, data[:300], re.DOTALL)]
    if unread := unread + [_UNREAD_MEMBERS[name] for name in names if name in _UNREAD_MEMBERS]:
        raise FileFormatError(f"{unread[0]} is not read; export the table as CSV or .xlsx")
    if "[Content_Types].xml" not in names and not all(name.endswith(".npy") for name in names):
        if select not in names and len(names) > 1:
            raise FileFormatError(
                f"choose one of the files {quoted(names)} with {option('select')}"
            )
        name, select = (select, None) if select in names else (names[0], select)
        with foreign_errors("zip archive"), zipfile.ZipFile(io.BytesIO(data)) as archive:
            data = read_limited(archive.open(str(name)), limit)
    if not data or data.isspace():
        raise FileFormatError("the file is empty")
    return data, select
