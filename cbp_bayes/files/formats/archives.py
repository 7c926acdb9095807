"""A file's bytes, taken out of any gzip, bzip2, xz or zip around them."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO, Any

from cbp_bayes.errors import InputError, warn
from cbp_bayes.files.columns import tidy
from cbp_bayes.files.limits import check_bytes
from cbp_bayes.messages import arg, listing, phrase, printable, suggestion

WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
TYPED = (".parquet", ".pq", ".dta", ".sav", ".zsav", ".sas7bdat", ".xpt")
_TABLES = (".csv", ".tsv", ".tab", ".txt", ".dat", ".json", ".jsonl", ".gz", *WORKBOOKS, *TYPED)
_STREAMS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh[1-9]1AY": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_WORKBOOK_PARTS = {"xl/workbook.xml": ".xlsx", "xl/workbook.bin": ".xlsb", "content.xml": ".ods"}
_ABOUT = re.compile(
    r"(?i)meta.?data|read.?me|(?<![a-z])notes?(?![a-z])|code.?book|dictionary"
    r"|^(licen[cs]e|(table.of.)?contents|cover(.?sheet)?|definitions)(\.\w+)?$"
)


@dataclass(frozen=True)
class Opened:
    """The bytes of one table or workbook."""

    data: bytes
    suffix: str  # in lower case
    source: str  # what messages call it
    member: str | None = None


@contextmanager
def damage(source: str, kind: str) -> Iterator[None]:
    """Turn whatever a library raises for a damaged file into one `InputError`."""
    try:
        yield
    except (InputError, MemoryError, KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    except BaseException as error:  # a panic in a Rust library is no Exception
        reason = printable(" ".join(str(error).split()))[:200] or type(error).__name__
        raise InputError(
            f"cannot read {source} as {kind} ({reason}). Download it again, or save it as CSV."
        ) from error


def _drain(stream: IO[bytes], source: str, verb: str) -> bytes:
    """All of a stream whose length is not known beforehand."""
    whole = io.BytesIO()
    while piece := stream.read(2**20):
        check_bytes(whole.tell() + len(piece), source, verb)
        whole.write(piece)
    return whole.getvalue()


def choose(names: Sequence[str], wanted: str | int, noun: str, source: str) -> str:
    """A sheet or member by its name or its number from 1, or a member by words of its name."""
    text = str(wanted)
    words = re.compile(rf"(?<![^\W_]){re.escape(tidy(text))}(?![^\W_])")  # Male is not in Female
    for found in (
        [name for name in names if name == text],
        [name for name in names if tidy(text) in (tidy(name), tidy(name.rpartition("/")[2]))],
        [name for place, name in enumerate(names, 1) if str(place) == text],
        [name for name in names if noun == "member" and words.search(tidy(name))],
    ):
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(
                arg(noun, text, repr(text))
                + f" fits {listing([repr(name) for name in found], 20)} in {source}. "
                "Give more of the name."
            )
    raise InputError(
        f"{source} has no {noun} {wanted!r}.{suggestion(text, names)} It has {listing(names, 20)}."
    )


def _members(archive: zipfile.ZipFile) -> list[str]:
    hidden = re.compile(r"(^|/)(__MACOSX/|\.[^./]|~\$)|/$")
    return [name for name in archive.namelist() if not hidden.search(name)]


def without_notes(names: list[str]) -> list[str]:
    """The members or sheets whose names do not say that they only describe the data."""
    return [name for name in names if not _ABOUT.search(name.rpartition("/")[2])] or names


def _tables(names: list[str]) -> list[str]:
    return without_notes([name for name in names if name.lower().endswith(_TABLES)] or names)


def _workbook_suffix(archive: zipfile.ZipFile) -> str | None:
    names = {name.lower().replace("\\", "/") for name in archive.namelist()}
    return next((suffix for part, suffix in _WORKBOOK_PARTS.items() if part in names), None)


def table_members(path: str | os.PathLike[str]) -> list[str]:
    """The tables in a zip archive. Any other file has none."""
    file = Path(path).expanduser()
    if not file.is_file() or not zipfile.is_zipfile(file):
        return []
    with damage(printable(path), "a zip archive"), zipfile.ZipFile(file) as archive:
        return [] if _workbook_suffix(archive) else _tables(_members(archive))


def _unzip(archive: zipfile.ZipFile, member: str | int | None, source: str) -> Opened:
    names = _members(archive)
    if member is not None:
        name = choose(names, member, "member", source)
    elif len(tables := _tables(names)) == 1:
        name = tables[0]
        if len(names) > 1:
            warn(
                f"read {name!r} from {source}; " + phrase("{member=} picks another of its files."),
                "reading",
            )
    elif tables:
        raise InputError(
            f"{source} holds {listing([repr(name) for name in tables], 20)}. "
            + phrase("Pick one with {member=}, by its name or some words of it.")
        )
    else:
        raise InputError(f"{source} is an archive with no files. Download it again.")
    source = f"{name} in {source}"
    check_bytes(archive.getinfo(name).file_size, source, "expands to")
    with archive.open(name) as stream:
        data = _drain(stream, source, "expands to")
    return Opened(data, PurePosixPath(name).suffix.lower(), source, name)


def open_file(path: str | os.PathLike[str], member: str | int | None = None) -> Opened:
    """Read a file and unpack it, going by its first bytes and not by its ending."""
    file, source = Path(path).expanduser(), printable(path)
    if not file.exists() or file.is_dir():
        raise InputError(f"there is no file {source}. Check the path.")
    check_bytes(file.stat().st_size, source)
    with file.open("rb") as stream:
        opened = Opened(_drain(stream, source, "has"), file.suffix.lower(), source)
    name = file.name
    for _ in range(2):
        data, source = opened.data, opened.source
        if unpack := next((f for magic, f in _STREAMS.items() if re.match(magic, data)), None):
            with damage(source, "a compressed file"), unpack(io.BytesIO(data)) as stream:
                data = _drain(stream, source, "expands to")
            name = re.sub(r"(?i)\.(gz|gzip|bz2|xz)$", "", name)
            opened = Opened(data, PurePosixPath(name).suffix.lower(), source, opened.member)
        elif data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            with damage(source, "a zip archive"), zipfile.ZipFile(io.BytesIO(data)) as archive:
                if suffix := _workbook_suffix(archive):
                    opened = Opened(data, suffix, source, opened.member)
                elif opened.member is None:
                    opened = _unzip(archive, member, source)
                    name = opened.member or name
    if member is not None and opened.member is None:
        raise InputError(arg("member") + f" picks a file from a zip archive, and {source} is none.")
    for magic, suffix in ((b"\xd0\xcf\x11\xe0", ".xls"), (b"PAR1\x15", ".parquet")):
        if opened.data.startswith(magic):
            return Opened(opened.data, suffix, opened.source, opened.member)
    return opened
