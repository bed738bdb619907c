"""Reading the bytes of a text file as UTF-8 with plain line ends, however it was saved."""

from __future__ import annotations

import codecs
import gzip
import re
import unicodedata
import zlib
from pathlib import Path

from xdarn.errors import InputError, warn

_GZIP_SIGNATURE = b"\x1f\x8b"
#: The encoding that each byte-order mark shows. UTF-32's come first, since one begins like UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
#: The first bytes of files that cannot be read here, each with what to tell the user.
_OTHER_FORMATS = {
    b"PK\x03\x04": "a zip archive, or a damaged or foreign spreadsheet; save the table as CSV or .xlsx",
    b"\xd0\xcf\x11\xe0": "an old or encrypted spreadsheet; save the table as CSV or .xlsx",
    b"BUFR": "BUFR; convert it to IODA or NetCDF",
    b"GRIB": "a GRIB file inside a compressed one; unpack it",
    b"PAR1": "a Parquet file inside a compressed one; unpack it",
    b"%PDF": "a PDF document",
}
#: The beginning of HTML, XML or JSON.
_MARKUP = re.compile(rb"\s*(<[?!a-zA-Z]|\{\s*\"|\[\s*\{)")
#: A control character that no text file has.
_CONTROL_BYTE = re.compile(rb"[\0-\x08\x0e-\x19]")
#: Signs that have the same byte in all the Windows code pages of Europe, and so need no guess.
_SAME_IN_ALL_CODE_PAGES = bytes(range(128)) + "\N{NO-BREAK SPACE}°±µ".encode("cp1252")
_DOS_END_OF_FILE = b"\x1a"


def read_text(path: Path, encoding: str | None) -> bytes:
    """Return a file as UTF-8 with LF line ends and no byte-order mark. It may be compressed with gzip."""
    data = path.read_bytes()
    if data.startswith(_GZIP_SIGNATURE):
        try:
            data = gzip.decompress(data)
        except (EOFError, OSError, zlib.error) as error:
            raise InputError(f"{path}: the compressed file is truncated or damaged ({error})") from error
    _refuse_other_formats(path, data)

    data = _with_plain_line_ends(_as_utf8(path, data, encoding))
    if b"\0" in data:
        raise InputError(f"{path}: holds null bytes, so it is damaged or not text; copy it again")
    if not data or data.isspace():
        raise InputError(f"{path}: the file is empty")
    if _MARKUP.match(data):
        raise InputError(f"{path}: this is a web page, XML or JSON, not a table; did a download fail?")
    return data.removesuffix(_DOS_END_OF_FILE)


def _refuse_other_formats(path: Path, data: bytes) -> None:
    for signature, description in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise InputError(f"{path}: this is {description}")
    if data[4:16] == b"obs_sequence":  # after the length of Fortran's first record
        raise InputError(
            f"{path}: this is a binary DART obs_seq; rewrite it as ASCII with DART's obs_sequence_tool "
            "(write_binary_obs_sequence = .false.)"
        )


def _with_plain_line_ends(data: bytes) -> bytes:
    if b"\r" not in data:
        return data
    if b"\r\r\n" in data[:65536]:  # CR LF that has been converted to Windows' form a second time
        data = re.sub(rb"\r+\n", b"\n", data)
    else:
        data = data.replace(b"\r\n", b"\n")
    return data.replace(b"\r", b"\n")


def _as_utf8(path: Path, data: bytes, encoding: str | None) -> bytes:
    """Decode text by its byte-order mark, or by `encoding`, or by a guess, and encode it as UTF-8."""
    beginning = data[:1024]
    if encoding is None and data.isascii() and b"\0" not in beginning:  # null bytes may be UTF-16's
        return data

    marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark))
    encoding = next(marked, None) or encoding or _unmarked_utf16(beginning)
    if encoding is None and _CONTROL_BYTE.search(data[:4096]):
        raise InputError(f"{path}: holds control bytes, so is neither NetCDF nor text, or is damaged")

    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeError as error:
        if encoding is not None:
            raise InputError(f"{path}: not valid {encoding}, or truncated ({error})") from error
        text = data.decode("cp1252", "replace")
        uncertain_bytes = data.translate(None, delete=_SAME_IN_ALL_CODE_PAGES)
        if uncertain_bytes:
            warn(
                f"{path}: not UTF-8, so read as Western European (cp1252); numbers are unaffected, but if "
                "names look wrong set encoding (--encoding)"
            )
    return unicodedata.normalize("NFC", text.replace("\ufeff", "")).encode()


def _unmarked_utf16(beginning: bytes) -> str | None:
    """Return the encoding if text is UTF-16 without a mark, in which nearly every second byte is null."""
    even_nulls = beginning[::2].count(0)
    odd_nulls = beginning[1::2].count(0)
    if max(even_nulls, odd_nulls) < len(beginning) / 3 or min(even_nulls, odd_nulls) > len(beginning) / 50:
        return None
    return "utf-16-le" if odd_nulls > even_nulls else "utf-16-be"
