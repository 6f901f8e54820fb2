import json
import os

import astropy.units as u
import numpy as np
import pandas as pd
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Column, MaskedColumn, Table
from astropy.time import Time

from wdjax._io import cells, writing
from wdjax._io.reading import read_table
from wdjax._io.writing import check_writable, write_table

SUFFIXES = ["csv", "tsv", "txt", "ecsv", "fits", "vot", "tbl", "tex", "parquet", "xlsx"]
BLANK = [False, True, False]
NUMBERS = {
    "int8": np.array([-5, 0, 100], "i1"),
    "uint8": MaskedColumn(np.array([63, 1, 0], "u1"), mask=BLANK),
    "uint16": MaskedColumn(np.array([65535, 1, 16959], "u2"), mask=BLANK),
    "uint64": np.array([2**64 - 1, 0, 2**63], "u8"),
    "id": MaskedColumn([2**62 + 1, 0, 999999], mask=BLANK),
    "half": np.array([0.5, 1.5, 2.5], "f2"),
    "swapped": np.array([0.5, 1.5, 2.5], ">f8"),
}


def stars(**columns):
    measured = {"teff": [9000, 8000, 7000], "logg": [8.0, 8.1, 8.2]}
    return Table(columns | measured, meta={"wdjax_version": "0.1.0"})


def round_trip(table, path):
    check_writable(table, path, 20)
    write_table(table, path)
    return read_table(path)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_every_kind_of_column_is_written_whole(suffix, tmp_path):
    table = stars(
        name=["#12", "# 13", "a, b"],
        **NUMBERS,
        when=np.array(["2020-01-02T03:04:05", "NaT", "2021-01-01"], "M8[s]"),
        pair=np.arange(6).reshape(3, 2),
        ragged=np.array([np.arange(2000), np.arange(1), np.arange(2)], dtype=object),
        known=MaskedColumn([False, False, True], mask=BLANK),
        epoch=Time([58000, 58001, 58002], format="mjd"),
        place=SkyCoord([1, 2, 3] * u.deg, [4, 5, 6] * u.deg),
    )
    found = round_trip(table, tmp_path / f"out.{suffix}")
    assert cells.texts(found["name"]) == ["#12", "# 13", "a, b"]
    for name in NUMBERS:
        assert cells.texts(found[name]) == cells.texts(table[name])
    assert [text.replace(" ", "T") for text in cells.texts(found["when"])[:2]] == [
        "2020-01-02T03:04:05",
        "",
    ]
    pair = found["pair"][2]
    assert list(json.loads(pair) if isinstance(pair, str) else pair) == [4, 5]
    assert json.loads(found["ragged"][0]) == list(range(2000))
    assert found["known"].mask.tolist() == BLANK


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_units_and_metadata_come_back(suffix, tmp_path):
    table = stars(a=Column([1.0] * 3, unit="mmag"), b=Column([1.0] * 3, unit="dex(K)"))
    found = round_trip(table, tmp_path / f"out.{suffix}")
    assert [str(found[name].unit) for name in "ab"] == ["mmag", "dex(K)"]
    assert "wdjax_version" in map(str.lower, found.meta)


def test_parquet_has_nulls_and_no_mask_columns(tmp_path):
    table = stars(pm=MaskedColumn([1.5, 0, 2], mask=BLANK, unit="mas/yr"), id=NUMBERS["id"])
    table["type"] = MaskedColumn(["DA", "", "DB"], mask=BLANK)
    write_table(table, path := tmp_path / "out.parquet")
    frame = pd.read_parquet(path)
    assert list(frame) == table.colnames
    assert [frame[name].isna().tolist() for name in ("pm", "id", "type")] == [BLANK] * 3
    assert frame["id"][0] == 2**62 + 1
    by_astropy = Table.read(path)
    assert (by_astropy["pm"].unit, by_astropy.meta) == (u.mas / u.yr, table.meta)


def test_parquet_with_mask_columns_still_opens(tmp_path):
    stars(id=NUMBERS["id"]).write(tmp_path / "old.parquet")
    assert read_table(tmp_path / "old.parquet")["id"].tolist() == [2**62 + 1, None, 999999]


def test_ecsv_rows_that_begin_with_a_hash(tmp_path):
    table = stars(**{"#": ["#1", "#2", "3"]})
    write_table(table, tmp_path / "new.ecsv")
    assert Table.read(tmp_path / "new.ecsv")["#"].tolist() == ["#1", "#2", "3"]
    stars(name=["#1", "#2", "3"]).write(tmp_path / "bare.ecsv")
    assert read_table(tmp_path / "bare.ecsv")["name"].tolist() == ["#1", "#2", "3"]


def test_names_that_clash_in_ipac_are_numbered(tmp_path):
    names = ["B-V", "B_V", "x" * 41, "x" * 42]
    found = round_trip(stars(**{n: [k] * 3 for k, n in enumerate(names)}), tmp_path / "out.tbl")
    in_the_file = Table.read(tmp_path / "out.tbl", format="ascii.ipac").colnames
    assert in_the_file[:4] == ["B_V", "B_V_2", "x" * 40, "x" * 38 + "_2"]
    assert found.colnames[:4] == names
    assert list(found[0])[:4] == [0, 1, 2, 3]


def test_what_cannot_be_written_is_refused_by_name(tmp_path):
    with pytest.raises(ValueError, match="999 columns, not 1,002; write Parquet"):
        check_writable(stars(), tmp_path / "out.fits", 1000)
    table = stars(odd=Column([1, 2, 3], meta={"made by": object()}))
    with pytest.raises(ValueError, match="its column 'odd'"):
        check_writable(table, tmp_path / "out.ecsv", 20)


@pytest.mark.skipif(not os.path.isdir("/proc/self/fd"), reason="lists open files as Linux does")
def test_no_file_is_replaced_while_open(tmp_path, monkeypatch):
    replace = os.replace

    def as_on_windows(*paths):
        held = {os.path.realpath(f"/proc/self/fd/{n}") for n in os.listdir("/proc/self/fd")}
        assert not held & set(map(os.path.realpath, paths))
        replace(*paths)

    monkeypatch.setattr(os, "replace", as_on_windows)
    monkeypatch.setattr(writing, "_BLOCK_CELLS", 2)
    assert round_trip(stars(), tmp_path / "out.csv.gz")["teff"].tolist() == [9000, 8000, 7000]


def test_signs_that_latex_would_misprint_are_escaped(tmp_path):
    table = Table({"a|b": ["<1 or >2"], "x": [1]}, meta={"wdjax_version": "0"})
    write_table(table, tmp_path / "hosts.tex")
    assert not set("<>|") & set((tmp_path / "hosts.tex").read_text())
    assert read_table(tmp_path / "hosts.tex")["a|b"].tolist() == ["<1 or >2"]
