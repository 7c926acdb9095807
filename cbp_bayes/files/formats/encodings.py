"""Text in any encoding, as UTF-8."""

import codecs
import re

import pyarrow as pa

from cbp_bayes.errors import InputError, warn
from cbp_bayes.files.formats.table import suffixes
from cbp_bayes.messages import listing, phrase

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_BINARY = (b"PK\x03\x04", b"\x1f\x8b", b"%PDF", b"\x89HDF", b"7z\xbc\xaf", b"Rar!\x1a")
#: Half the bytes of Latin text in UTF-16 are zero. Above this share, text is taken for UTF-16.
_UTF16_ZERO_SHARE = 0.25
#: That share is measured on this many bytes, so that a large file is not scanned for it.
_SNIFFED_BYTES = 4000


def _evident_encoding(raw: bytes) -> str | None:
    """The encoding that a byte-order mark or the zero bytes show."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if raw.startswith(mark):
            return encoding
    head = raw[:_SNIFFED_BYTES]
    if head.count(0) <= len(head) * _UTF16_ZERO_SHARE:
        return None
    return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"


def _recoded(raw: bytes, encoding: str) -> bytes:
    if codecs.lookup(encoding).name != "utf-8":
        return raw.decode(encoding).encode()
    if not raw.isascii():
        try:
            pa.array([raw], pa.large_binary()).cast(pa.large_string())
        except pa.ArrowInvalid:
            raw.decode()  # This raises an error that says where.
    return raw


def _as_windows_1252(raw: bytes, source: str, encoding: str | None, line: int) -> bytes:
    """The last resort, for text that is not in the `encoding` or in UTF-8 on this line."""
    if not encoding and re.search(rb"\xc3[\xa0-\xbc]", raw):
        raise InputError(
            f"{source} is UTF-8 except on line {line}, so no one encoding reads it. "
            "Retype that line."
        )
    remedy = phrase("name its code page with {encoding=}, such as cp1250, cp1251 or shift_jis.")
    text = raw.decode("cp1252", errors="replace")
    # Western names have lone accented letters. Runs of them mean another alphabet.
    if encoding or "\ufffd" in text or re.search(r"[\x80-\u2122]{4}", text):
        raise InputError(f"line {line} of {source} is not {encoding or 'UTF-8'}: " + remedy)
    first = next(re.finditer(r"[^\x00-\x7f]", text)).start()
    example = re.findall(r"\w*[^\x00-\x7f]\w*", text[max(0, first - 30) : first + 30])[0]
    warn(
        f"{source} is not UTF-8, so it was read as Windows-1252. If {example!r} is wrong, "
        + remedy,
        "reading",
    )
    return text.encode()


def as_utf8(raw: bytes, source: str, encoding: str | None) -> bytes:
    """The text in UTF-8, with no byte-order mark."""
    encoding = encoding or _evident_encoding(raw)
    if encoding is None and b"\0" in raw:  # Fixed-width exports pad their cells with zero bytes.
        raw = re.sub(rb"(?<!\0)\0{1,64}(?=[\",;\t|\r\n])", b"", raw.rstrip(b"\0"))
    if raw.startswith(_BINARY) or (encoding is None and b"\0" in raw):
        raise InputError(
            f"{source} is not a text table. Unpack it if it is an archive, or give it the ending "
            f"of its format: {listing(suffixes('workbook', 'typed'), 20)}."
        )
    try:
        data = _recoded(raw, encoding or "utf-8")
    except LookupError:
        raise InputError(f"there is no encoding {encoding!r}. Try utf-8 or cp1252.") from None
    except UnicodeError as error:
        line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
    else:
        while data.startswith(codecs.BOM_UTF8):
            data = data.removeprefix(codecs.BOM_UTF8)
        return data
    return _as_windows_1252(raw, source, encoding, line)
