"""From a path to text: size limits, compression and encodings."""

import codecs
import gzip
import io
import itertools
import os
import re
import zipfile
import zlib
from pathlib import Path

from jaxepi.core.errors import InputError, listing
from jaxepi.core.findings import announce

PathLike = str | os.PathLike[str]

MAX_BYTES = 500_000_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gb18030", "cp949", "cp950"]


def read_bytes(path: PathLike, limit: int = MAX_BYTES) -> bytes:
    """A file's content, unpacked if it is gzip or a zip of one file. A workbook stays as it is."""
    too_large = InputError(f"{path} holds more than the limit of {limit / 1e6:g} MB. Keep only the part that you need.")
    try:
        if Path(path).stat().st_size > limit:
            raise too_large
        with open(path, "rb") as file:
            content = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None
    try:
        if content.startswith(b"\x1f\x8b"):
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(limit + 1)
        elif content.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(io.BytesIO(content))
            if sum(member.file_size for member in archive.infolist()) > limit:
                raise too_large
            if not is_workbook(content):
                content = archive.read(_only_member(archive, path))
    except InputError:
        raise
    except (OSError, EOFError, ValueError, zlib.error, zipfile.BadZipFile, RuntimeError) as error:
        raise InputError(f"{path} is a damaged or cut-off archive ({error}). Download or save it again.") from None
    if len(content) > limit:
        raise too_large
    return content


def is_workbook(content: bytes) -> bool:
    """Whether this is an xlsx file."""
    try:
        return content.startswith(b"PK") and "xl/workbook.xml" in zipfile.ZipFile(io.BytesIO(content)).namelist()
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        return False


def decode(content: bytes, name: str, encoding: str | None = None) -> str:
    """Text by its byte-order mark, else UTF-16 or UTF-8, else the likeliest Windows code page."""
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or password-protected Excel file. Save it as xlsx or CSV.")
    marked = next((codec for mark, codec in _MARKS if content.startswith(mark)), None)
    encoding = marked or encoding or _guess_encoding(content, name)
    try:
        text = content.decode("utf-8" if _is_code_page(encoding) and _is_utf_8(content) else encoding)
    except LookupError:
        raise InputError(f"There is no encoding {encoding!r}. Try utf-8, utf-16 or cp1252.") from None
    except UnicodeError:
        raise InputError(f"{name} is not valid {encoding} text. Name the right one with --encoding.") from None
    text = text.rstrip("\x00\x1a").lstrip("\ufeff")
    if "\x00" in text:
        raise InputError(f"{name} is not text. Use CSV, TSV, xlsx or Parquet, plain or in gzip or zip.")
    return text


def _is_code_page(encoding: str) -> bool:
    """Whether each byte is one character. Such text is next to never valid UTF-8 by chance.

    One ``--encoding`` can therefore serve a command whose other files are in UTF-8.
    """
    return re.match(r"cp125\d|cp437|cp85\d|iso8859|mac-|koi8", codecs.lookup(encoding).name) is not None


def _is_utf_8(content: bytes) -> bool:
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        return False
    return True


def _only_member(archive: zipfile.ZipFile, path: PathLike) -> str:
    files = [member.filename for member in archive.infolist() if not member.is_dir()]
    names = [name for name in files if not name.startswith("__MACOSX") and not Path(name).name.startswith(".")]
    tables = [
        name for name in names if Path(name).suffix.lower() in (".csv", ".tsv", ".xlsx", ".parquet", ".dat")
    ] or names
    if len(tables) != 1:
        raise InputError(f"{path} should hold one table but holds {listing(tables) or 'none'}. Unzip the one you want.")
    return tables[0]


def _guess_encoding(content: bytes, name: str) -> str:
    head = content[:2000]
    if head.count(0) > len(head) / 5:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if _is_utf_8(content):
        return "utf-8"
    lenient = content.decode("utf-8", "replace")
    if sum(ord(character) > 127 for character in lenient[:1_000_000]) > 4 * lenient[:1_000_000].count("\ufffd") > 0:
        line = lenient.count("\n", 0, lenient.index("\ufffd")) + 1
        raise InputError(f"{name} is UTF-8 but for a stray byte on line {line}. Retype that line, or give --encoding.")
    import charset_normalizer  # Slow to import and seldom needed.

    sample = b"\n".join([line for line in content[:5_000_000].splitlines() if not line.isascii()][:500])
    matches = charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES, enable_fallback=False)
    high = [byte > 127 for byte in sample]
    # Western text has its accents one at a time; other scripts come in runs.
    in_runs = sum(a and b for a, b in itertools.pairwise(high)) > sum(high) / 3
    best = matches.best()
    encoding = best.encoding if best is not None and in_runs else "cp1252"
    if encoding == "cp1252" and any(byte in content for byte in b"\x81\x8d\x8f\x90\x9d"):
        encoding = best.encoding if best is not None else "latin-1"
    announce([f"{name} is not Unicode and was read as {encoding}. If names look wrong, give --encoding."])
    return encoding
