"""A file's bytes, taken out of any gzip, bzip2, xz or zip around them."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import IO, Any

from cbp_bayes.errors import InputError, warn
from cbp_bayes.files.formats.opened import Opened, choose, refusing_damage, without_notes
from cbp_bayes.files.formats.table import FORMATS, TYPED, suffixes
from cbp_bayes.files.limits import check_bytes
from cbp_bayes.files.write import StrPath
from cbp_bayes.messages import arg, listing, phrase, printable

#: The endings of the members that are taken for tables before any others.
_TABLES = tuple({".gz", *suffixes("text", "workbook"), *TYPED} - {".ndjson"})
#: The first bytes of each kind of compressed stream, and what opens it.
_STREAMS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh[1-9]1AY": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
#: Folders, and the files that macOS and Office leave beside the real ones.
_HIDDEN = re.compile(r"(^|/)(__MACOSX/|\.[^./]|~\$)|/$")
#: Layers that are unpacked: enough for a gzip or a workbook inside a zip.
_LAYERS = 2


def _read_all(stream: IO[bytes], source: str, verb: str = "expands to") -> bytes:
    """All of a stream whose length is not known beforehand."""
    whole = io.BytesIO()
    while piece := stream.read(2**20):
        check_bytes(whole.tell() + len(piece), source, verb)
        whole.write(piece)
    return whole.getvalue()


def _members(archive: zipfile.ZipFile) -> list[str]:
    return [name for name in archive.namelist() if not _HIDDEN.search(name)]


def _tables(names: list[str]) -> list[str]:
    return without_notes([name for name in names if name.lower().endswith(_TABLES)] or names)


def _zipped_format(archive: zipfile.ZipFile) -> str | None:
    """The file ending of the format that is this zip archive as a whole, as a workbook is."""
    names = {name.lower().replace("\\", "/") for name in archive.namelist() if name}
    return next((row.suffixes[0] for row in FORMATS if row.zip_part in names), None)


def table_members(path: StrPath) -> list[str]:
    """The tables in a zip archive. Any other file has none."""
    file = Path(path).expanduser()
    if not file.is_file() or not zipfile.is_zipfile(file):
        return []
    with refusing_damage(printable(path), "a zip archive"), zipfile.ZipFile(file) as archive:
        return [] if _zipped_format(archive) else _tables(_members(archive))


def _only_table(names: list[str], source: str) -> str:
    tables = _tables(names)
    if not tables:
        raise InputError(f"{source} is an archive with no files. Download it again.")
    if len(tables) > 1:
        raise InputError(
            f"{source} holds {listing([repr(name) for name in tables], 20)}. "
            + phrase("Pick one with {member=}, by its name or some words of it.")
        )
    if len(names) > 1:
        remedy = phrase("{member=} picks another of its files.")
        warn(f"read {tables[0]!r} from {source}; " + remedy, "reading")
    return tables[0]


def _unzip(archive: zipfile.ZipFile, member: str | int | None, source: str) -> Opened:
    names = _members(archive)
    name = _only_table(names, source) if member is None else choose(names, member, "member", source)
    source = f"{name} in {source}"
    check_bytes(archive.getinfo(name).file_size, source, "expands to")
    with archive.open(name) as stream:
        return Opened(_read_all(stream, source), PurePosixPath(name).suffix.lower(), source, name)


def open_file(path: StrPath, member: str | int | None = None) -> Opened:
    """Read a file and unpack it, going by its first bytes and not by its ending."""
    file = Path(path).expanduser()
    source = printable(path)
    if not file.exists() or file.is_dir():
        raise InputError(f"there is no file {source}. Check the path.")
    check_bytes(file.stat().st_size, source)
    with file.open("rb") as stream:
        opened = Opened(_read_all(stream, source, "has"), file.suffix.lower(), source)
    name = file.name
    for _ in range(_LAYERS):
        packed = io.BytesIO(opened.data)
        unpack = next((_STREAMS[start] for start in _STREAMS if re.match(start, opened.data)), None)
        if unpack:
            with refusing_damage(opened.source, "a compressed file"), unpack(packed) as stream:
                data = _read_all(stream, opened.source)
            name = re.sub(r"(?i)\.(gz|gzip|bz2|xz)$", "", name)
            opened = replace(opened, data=data, suffix=PurePosixPath(name).suffix.lower())
        elif opened.data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            with refusing_damage(opened.source, "a zip archive"), zipfile.ZipFile(packed) as zipped:
                if suffix := _zipped_format(zipped):
                    opened = replace(opened, suffix=suffix)
                elif opened.member is None:
                    opened = _unzip(zipped, member, opened.source)
                    name = opened.member or name
    if member is not None and opened.member is None:
        raise InputError(arg("member") + f" picks a file from a zip archive, and {source} is none.")
    for row in FORMATS:
        if row.family != "text" and row.has_signature(opened.data):
            return replace(opened, suffix=row.suffixes[0])
    return opened
