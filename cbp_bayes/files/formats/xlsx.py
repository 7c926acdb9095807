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
from xml.etree import ElementTree

from cbp_bayes.files.formats.opened import Opened
from cbp_bayes.files.grid import CellGrid, Merge, grid_of
from cbp_bayes.files.limits import check_bytes, check_shape

_CELL = re.compile(rb"<(?:\w+:)?c[\s>]")
_EMPTY_CELL = re.compile(rb"""<(?:\w+:)?c\s[^<>]*\br=["'][^<>]*/>""")
_EMPTY_ROW = re.compile(rb"<(?:\w+:)?row\s[^<>]*(?:/>|></(?:\w+:)?row>)")
_REFERENCE = re.compile(rb"""(\sr=["'])([A-Za-z]*)(\d+)(?=["'])""")
_SHARED_STRING = re.compile(rb"""\st=["']s["'][^<>]*>\s*<(?:\w+:)?v>(\d+)""")
_MERGE = re.compile(rb'mergeCell ref="([A-Z]{1,3})(\d+):([A-Z]{1,3})(\d+)"')
_STRINGS = "xl/sharedstrings.xml"

#: The kinds of record in a binary sheet, as the .xlsb format numbers them.
_ROW_RECORD = 0
_TEXT_RECORD = 6
_ERROR_RECORDS = (3, 11)
_CELL_RECORDS = range(2, 12)
_BINARY_ERRORS = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 42: "#N/A"}

#: A rectangle of this many cells is read as it is, however few are filled.
_SMALL_CELLS = 1_000_000
#: So is one of up to this many, if it has `_BYTES_PER_CELL` of XML a cell and so is well filled.
_LARGE_CELLS = 20_000_000
_BYTES_PER_CELL = 10
#: A shared string longer than this may expand the sheet by much, so its uses are counted.
_LONG_STRING = 100
#: References are found in pieces of this many bytes, to bound memory. The overlap fits one.
_PIECE = 2**24
_OVERLAP = 30


def _place(letters: bytes) -> int:
    """A column's place from 0. Letters after the ninth are ignored, as no sheet is so wide."""
    backwards = letters[:9].upper()[::-1]
    return sum((letter - 64) * 26**power for power, letter in enumerate(backwards)) - 1


def _letters(place: int) -> bytes:
    leading = _letters(place // 26 - 1) if place > 25 else b""
    return leading + bytes([65 + place % 26])


def _used(xml: bytes) -> tuple[list[int], list[int]]:
    """The numbers of the rows, and the places of the columns, that a sheet mentions."""
    rows = {int(number) for number in re.findall(rb"""row\s(?:[^<>]*\s)?r=["'](\d+)""", xml)}
    letters = set()
    referenced = 0
    for start in range(0, len(xml), _PIECE):
        references = _REFERENCE.findall(xml, start, start + _PIECE + _OVERLAP)
        rows |= {int(number) for number in {cell[2] for cell in references}}
        letters |= {cell[1] for cell in references}
        referenced += sum(bool(cell[1]) for cell in references)
    columns = {_place(name) for name in letters if name}
    if referenced < sum(1 for _ in _CELL.finditer(xml)):  # Cells with none follow one another.
        counts = [len(_CELL.findall(row)) for row in re.split(rb"<(?:\w+:)?row\b", xml)[1:]]
        rows |= set(range(1, len(counts) + 1))
        columns |= set(range(max(counts, default=0)))
    return sorted(rows), sorted(columns)


def _closed_up(xml: bytes, rows: list[int], columns: list[int]) -> bytes:
    """The sheet without its unused rows and columns."""

    def moved(reference: re.Match[bytes]) -> bytes:
        opening, letters, number = reference.groups()
        column = _letters(bisect_left(columns, _place(letters))) if letters else b""
        return b"%s%s%d" % (opening, column, bisect_left(rows, int(number)) + 1)

    return _REFERENCE.sub(moved, xml)


def _varint(data: bytes, position: int, most_bytes: int) -> tuple[int, int]:
    """A number that is stored in seven bits of each byte, and the position after it."""
    value = 0
    for index in range(most_bytes):
        byte = data[position + index]
        value |= (byte & 127) << 7 * index
        if byte < 128:
            break
    return value, position + index + 1


def _mended_binary(data: bytes, source: str) -> bytes:
    """A binary sheet with its errors as text. A record is its kind, its length and its content."""
    mended = io.BytesIO()
    start = row = height = width = 0
    while start < len(data):
        kind, position = _varint(data, start, 2)
        length, position = _varint(data, position, 4)
        content = data[position : position + length]
        record = data[start : position + length]
        if kind == _ROW_RECORD:
            row = struct.unpack_from("<I", content)[0]
        elif kind in _CELL_RECORDS:
            height = max(height, row + 1)
            width = max(width, struct.unpack_from("<I", content)[0] + 1)
        if kind in _ERROR_RECORDS:
            text = _BINARY_ERRORS.get(content[8], "#NUM!")
            cell = content[:8] + struct.pack("<I", len(text)) + text.encode("utf-16-le")
            record = bytes([_TEXT_RECORD, len(cell)]) + cell
        mended.write(record)
        start = position + length
    check_shape(height, width, source, loose=True)
    return mended.getvalue()


class ExcelPackage:
    """A workbook that is a zip of parts."""

    def __init__(self, opened: Opened) -> None:
        from python_calamine import CalamineWorkbook

        self.source = opened.source
        self.archive = zipfile.ZipFile(io.BytesIO(opened.data))
        size = sum(part.file_size for part in self.archive.infolist())
        check_bytes(size, self.source, "expands to")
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
                self.common[part] = _mended_binary(content, self.source)
        # The stated number of strings is allocated before any is read, so a huge one is removed.
        strings = re.sub(rb'\suniqueCount="\d{8,}"', b"", self.common.get(_STRINGS, b""))
        if strings:
            self.common[_STRINGS] = strings
        self.string_lengths = [len(text) for text in re.split(rb"<(?:\w+:)?si\b", strings)[1:]]
        self.names = list(self.sheets or CalamineWorkbook.from_filelike(self._zip({})).sheet_names)

    def _read(self, part: str) -> bytes:
        info = self.archive.getinfo(self.parts[part])
        with self.archive.open(info) as stream:
            return stream.read(info.file_size + 1)

    def _sheet_parts(self) -> dict[str, str]:
        """The part that holds each sheet."""
        links = ElementTree.fromstring(self._read("xl/_rels/workbook.xml.rels"))
        targets = {link.get("Id"): link.get("Target", "").lower() for link in links}
        parts = {}
        for sheet in ElementTree.fromstring(self._read("xl/workbook.xml")).iterfind(".//{*}sheet"):
            target = targets[next(value for name, value in sheet.items() if name.endswith("}id"))]
            part = posixpath.normpath(posixpath.join("/xl", target))[1:]
            parts[sheet.get("name", "")] = part if part in self.parts else target
        return {name: part for name, part in parts.items() if part in self.parts}

    def _zip(self, parts: dict[str, bytes]) -> io.BytesIO:
        """A workbook of these parts and those that all sheets have in common."""
        workbook = io.BytesIO()
        with zipfile.ZipFile(workbook, "w") as archive:
            for part, content in (self.common | parts).items():
                archive.writestr(self.parts[part], content)
        workbook.seek(0)
        return workbook

    def _mended(self, name: str) -> tuple[bytes, list[int], list[int]]:
        """A sheet with its errors as text. If it was closed up, also the rows and columns kept."""
        if self.binary:
            return b"", [], []
        xml = re.sub(rb"""(\st=["'])e(?=["'][^<>]*>)""", rb"\1str", self._read(self.sheets[name]))
        if max(self.string_lengths, default=0) > _LONG_STRING:
            size = sum(self.string_lengths[int(use[1])] for use in _SHARED_STRING.finditer(xml))
            check_bytes(size, self.source, "expands to")
        rows, columns = _used(xml)
        rectangle = max(rows, default=0) * (max(columns, default=0) + 1)
        if rectangle <= max(_SMALL_CELLS, min(len(xml) // _BYTES_PER_CELL, _LARGE_CELLS)):
            return xml, [], []
        xml = _EMPTY_ROW.sub(b"", _EMPTY_CELL.sub(b"", xml))
        rows, columns = _used(xml)
        check_shape(len(rows), len(columns), f"sheet {name!r} of {self.source}", loose=True)
        return _closed_up(xml, rows, columns), rows, columns

    def grid(self, name: str) -> CellGrid:
        """One sheet's cells."""
        from python_calamine import CalamineWorkbook

        xml, rows, columns = self._mended(name)
        parts = {} if self.binary else {self.sheets[name]: xml}
        with CalamineWorkbook.from_filelike(self._zip(parts)) as book:
            cells = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        merges = [
            Merge(int(top), int(bottom), _place(left), _place(right))
            for left, top, right, bottom in _MERGE.findall(xml)
        ]
        if columns:
            merges = [merge.among(columns) for merge in merges]
        return grid_of(cells, rows or range(1, len(cells) + 1), self.source, merges)
