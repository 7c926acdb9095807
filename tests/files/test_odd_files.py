"""Files and paths that are seldom met."""

import errno
import io

import pandas as pd
import pytest
import xarray as xr

import cbp_bayes as cb
from cbp_bayes.files.formats import csv_json
from cbp_bayes.results import storage

ROWS = "code,y,se\na,1.5,0.1\nb,2.5,0.2\nc,3.5,0.3\n"


def test_a_path_with_no_file(tmp_path):
    with pytest.raises(cb.InputError, match=r"there is no file .*absent\.csv"):
        cb.read_table(tmp_path / "absent.csv")


def test_an_unknown_encoding(saved):
    with pytest.raises(cb.InputError, match="there is no encoding 'utf-9'"):
        cb.read_table(saved(ROWS), encoding="utf-9")


def test_too_many_cells(saved, monkeypatch):
    monkeypatch.setattr(csv_json.limits, "CELLS", 5)
    with pytest.raises(cb.InputError, match=r"cells.*limit is 5"):
        cb.read_table(saved(ROWS))


@pytest.mark.parametrize("separator", [" ", "§"])
def test_unusual_separators_in_a_file_of_several_pieces(saved, separator, monkeypatch):
    monkeypatch.setattr(csv_json, "PIECE", 16)
    table = cb.read_table(saved(ROWS.replace(",", separator)), sep=separator)
    assert table["y"].tolist() == [1.5, 2.5, 3.5]


def test_a_header_that_is_repeated_on_each_page(saved):
    table = cb.read_table(saved(ROWS + "code,y,se\nd,4.5,0.4\ne,5.5,0.5\n"))
    assert table["y"].tolist() == [1.5, 2.5, 3.5, 4.5, 5.5]


def test_a_missing_value_with_decimals(saved):
    table = cb.read_table(saved(ROWS + "d,-99.0,0.4\ne,(X),0.5\n"), missing="-99")
    assert table["y"].isna().tolist()[:4] == [False, False, False, True]


def test_stata_variable_labels_are_kept(tmp_path):
    table = pd.read_csv(io.StringIO(ROWS))
    table.to_stata(tmp_path / "t.dta", write_index=False, variable_labels={"y": "Income"})
    assert dict(cb.read_table(tmp_path / "t.dta").attrs["labels"]) == {"y": "Income"}


def test_a_folder_is_not_written_over(tmp_path, milk):
    (tmp_path / "a.nc").mkdir()
    with pytest.raises(cb.InputError, match="it is not a file"):
        cb.save(cb.fit(milk), tmp_path / "a.nc")


def test_a_full_disk_leaves_the_earlier_file(saved, milk, monkeypatch):
    result = cb.fit(milk)
    path = saved("", "a.nc")
    cb.save(result, path)
    earlier = path.read_bytes()
    room = len(earlier) - 100

    class FullDisk(io.FileIO):
        def write(self, data):
            if self.tell() + len(data) > room:
                raise OSError(errno.ENOSPC, "full")
            return super().write(data)

        def truncate(self, size=None):
            raise OSError(errno.EIO, "a later failure")

    class OnFullDisk(storage._ErrorDeferringFile, FullDisk):
        pass

    monkeypatch.setattr(storage, "_ErrorDeferringFile", OnFullDisk)
    with pytest.raises(OSError, match=r"a\.nc.*no space left"):
        cb.save(result, path)
    assert path.read_bytes() == earlier
    assert list(path.parent.iterdir()) == [path]


def test_a_quoted_cell_of_many_lines_across_pieces(saved, monkeypatch):
    monkeypatch.setattr(csv_json, "PIECE", 16)
    note = "\n".join(["line"] * 60)
    table = cb.read_table(saved(f'code,y,note\na,1.5,one\nb,2.5,"{note}"\nc,3.5,three\n'))
    assert table["y"].tolist() == [1.5, 2.5, 3.5]
    assert table["note"][1].split() == ["line"] * 60


def test_a_file_that_is_not_the_map_it_claims_to_be(saved, milk):
    pytest.importorskip("geopandas")
    with pytest.raises(cb.InputError, match=r"cannot read .*m\.gpkg as a map"):
        cb.fit(milk, neighbours=saved(ROWS, "m.gpkg"))


def test_a_result_with_no_estimates_is_not_saved(tmp_path):
    tree = xr.DataTree.from_dict({"posterior": xr.Dataset({"a": ("draw", [1.0])})})
    with pytest.raises(cb.InputError, match="no estimates group"):
        cb.save(tree, tmp_path / "a.nc")
