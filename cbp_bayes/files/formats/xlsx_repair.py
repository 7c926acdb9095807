"""Sheets of .xlsx and .xlsb workbooks.

Calamine reads them, but it turns an error such as #DIV/0! into an empty cell, and it allocates
the whole rectangle around the filled cells. So each sheet is looked over, and mended, first.
"""

import io
import posixpath
import re
import struct
import zipfile
from bisect import bisect_left
from collections.abc import Iterator
from xml.etree import ElementTree

from cbp_bayes.files.grid import Grid, grid_of
from cbp_bayes.files.limits import check_bytes, check_shape

_CELL = re.compile(rb"<(?:\w+:)?c[\s>]")
_EMPTY = re.compile(rb"""<(?:\w+:)?c\s[^<>]*\br=["'][^<>]*/>""")
_REFERENCE = re.compile(rb"""(\sr=["'])([A-Za-z]*)(\d+)(?=["'])""")
_SHARED = re.compile(rb"""\st=["']s["'][^<>]*>\s*<(?:\w+:)?v>(\d+)""")
_BINARY_ERRORS = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 42: "#N/A"}
#: A rectangle of this many cells is read as it is, however few are filled.
_SMALL = 1_000_000


def _place(letters: bytes) -> int:
    """A column's place from 0."""
    return sum((letter - 64) * 26**power for power, letter in enumerate(letters.upper()[::-1])) - 1


def _letters(place: int) -> bytes:
    return (_letters(place // 26 - 1) if place > 25 else b"") + bytes([65 + place % 26])


def _used(xml: bytes) -> tuple[list[int], list[int]]:
    """The numbers of the rows, and the places of the columns, that a sheet mentions."""
    rows = {int(number) for number in re.findall(rb"""row\s(?:[^<>]*\s)?r=["'](\d+)""", xml)}
    letters, placed = set(), 0
    for start in range(0, len(xml), 2**24):
        found = _REFERENCE.findall(xml, start, start + 2**24 + 30)
        rows |= {int(number) for number in {cell[2] for cell in found}}
        letters |= {cell[1] for cell in found}
        placed += sum(bool(cell[1]) for cell in found)
    columns = {_place(name[:9]) for name in letters if name}
    if placed < sum(1 for _ in _CELL.finditer(xml)):  # cells with no reference follow one another
        counts = [len(_CELL.findall(row)) for row in re.split(rb"<(?:\w+:)?row\b", xml)[1:]]
        rows |= set(range(1, len(counts) + 1))
        columns |= set(range(max(counts, default=0)))
    return sorted(rows), sorted(columns)


def _closed_up(xml: bytes, rows: list[int], columns: list[int]) -> bytes:
    """The sheet without its unused rows and columns."""

    def moved(found: re.Match[bytes]) -> bytes:
        column = _letters(bisect_left(columns, _place(found[2][:9]))) if found[2] else b""
        return b"%s%s%d" % (found[1], column, bisect_left(rows, int(found[3])) + 1)

    return _REFERENCE.sub(moved, xml)


def _records(data: bytes) -> Iterator[tuple[int, bytes, bytes]]:
    """The kind, the content and all the bytes of each record of a binary sheet."""
    at = 0
    while at < len(data):
        start, head = at, []
        for most in (2, 4):
            value = 0
            for shift in range(most):
                value, at = value | (data[at] & 127) << 7 * shift, at + 1
                if data[at - 1] < 128:
                    break
            head.append(value)
        at += head[1]
        yield head[0], data[at - head[1] : at], data[start:at]


def _mended_binary(data: bytes, source: str) -> bytes:
    """A binary sheet with its errors as text."""
    mended, row, height, width = io.BytesIO(), 0, 0, 0
    for kind, content, whole in _records(data):
        if kind == 0:
            row = struct.unpack_from("<I", content)[0]
        elif 2 <= kind <= 11:
            height, width = (
                max(height, row + 1),
                max(width, struct.unpack_from("<I", content)[0] + 1),
            )
        if kind in (3, 11):
            text = _BINARY_ERRORS.get(content[8], "#NUM!")
            cell = content[:8] + struct.pack("<I", len(text)) + text.encode("utf-16-le")
            whole = bytes([6, len(cell)]) + cell
        mended.write(whole)
    check_shape(height, width, source, loose=True)
    return mended.getvalue()


class Package:
    """A workbook that is a zip of parts."""

    def __init__(self, data: bytes, source: str) -> None:
        from python_calamine import CalamineWorkbook

        self.source, self.archive = source, zipfile.ZipFile(io.BytesIO(data))
        check_bytes(sum(part.file_size for part in self.archive.infolist()), source, "expands to")
        self.parts = {name.lower().replace("\\", "/"): name for name in self.archive.namelist()}
        self.binary = "xl/workbook.bin" in self.parts
        self.sheets = {} if self.binary else self._sheet_parts()
        self.common = {
            part: self._read(part)
            for part in self.parts
            if part.endswith((".xml", ".bin", ".rels")) and part not in self.sheets.values()
        }
        for part, content in self.common.items():
            if part.startswith("xl/worksheets/") and part.endswith(".bin"):
                self.common[part] = _mended_binary(content, source)
        # The stated number of strings is allocated before any is read.
        strings = re.sub(
            rb'\suniqueCount="\d{8,}"', b"", self.common.get("xl/sharedstrings.xml", b"")
        )
        self.lengths = [len(text) for text in re.split(rb"<(?:\w+:)?si\b", strings)[1:]]
        self.common |= {"xl/sharedstrings.xml": strings} if strings else {}
        self.names = list(self.sheets or CalamineWorkbook.from_filelike(self._with({})).sheet_names)

    def _read(self, part: str) -> bytes:
        info = self.archive.getinfo(self.parts[part])
        with self.archive.open(info) as stream:
            return stream.read(info.file_size + 1)

    def _sheet_parts(self) -> dict[str, str]:
        links = ElementTree.fromstring(self._read("xl/_rels/workbook.xml.rels"))
        targets = {link.get("Id"): link.get("Target", "").lower() for link in links}
        found = {}
        for sheet in ElementTree.fromstring(self._read("xl/workbook.xml")).iterfind(".//{*}sheet"):
            target = targets[next(v for name, v in sheet.items() if name.endswith("}id"))]
            part = posixpath.normpath(posixpath.join("/xl", target))[1:]
            found[sheet.get("name", "")] = part if part in self.parts else target
        return {name: part for name, part in found.items() if part in self.parts}

    def _with(self, parts: dict[str, bytes]) -> io.BytesIO:
        whole = io.BytesIO()
        with zipfile.ZipFile(whole, "w") as archive:
            for part, content in (self.common | parts).items():
                archive.writestr(self.parts[part], content)
        whole.seek(0)
        return whole

    def _mended(self, name: str) -> tuple[bytes, list[int], list[int]]:
        """A sheet with its errors as text. If it was closed up, also the rows and columns kept."""
        xml = re.sub(rb"""(\st=["'])e(?=["'][^<>]*>)""", rb"\1str", self._read(self.sheets[name]))
        if max(self.lengths, default=0) > 100:
            used = (int(found[1]) for found in _SHARED.finditer(xml))
            check_bytes(sum(self.lengths[place] for place in used), self.source, "expands to")
        rows, columns = _used(xml)
        whole = max(rows, default=0) * (max(columns, default=0) + 1)
        if whole <= max(_SMALL, min(len(xml) // 10, 20 * _SMALL)):
            return xml, [], []
        xml = re.sub(rb"<(?:\w+:)?row\s[^<>]*(?:/>|></(?:\w+:)?row>)", b"", _EMPTY.sub(b"", xml))
        rows, columns = _used(xml)
        check_shape(len(rows), len(columns), f"sheet {name!r} of {self.source}", loose=True)
        return _closed_up(xml, rows, columns), rows, columns

    def grid(self, name: str) -> Grid:
        """One sheet's cells."""
        from python_calamine import CalamineWorkbook

        xml, rows, columns = (b"", [], []) if self.binary else self._mended(name)
        parts = {} if self.binary else {self.sheets[name]: xml}
        with CalamineWorkbook.from_filelike(self._with(parts)) as book:
            cells = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        merges = []
        for found in re.findall(rb'mergeCell ref="([A-Z]{1,3})(\d+):([A-Z]{1,3})(\d+)"', xml):
            left, right = _place(found[0]), _place(found[2])
            if columns:
                left, right = bisect_left(columns, left), bisect_left(columns, right + 1) - 1
            merges.append((int(found[1]), int(found[3]), left, right))
        return grid_of(cells, rows or range(1, len(cells) + 1), self.source, merges)
