"""Whatever wdjax writes, it reads back the same."""

import json

import numpy as np
import pytest
from astropy.table import MaskedColumn, Table
from hypothesis import example, given, settings
from hypothesis import strategies as st

import wdjax
from wdjax._io import metadata
from wdjax._io.latex import as_latex
from wdjax._io.reading import read_table
from wdjax._io.writing import write_table

SUFFIXES = ["csv", "tsv.gz", "txt", "ecsv", "fits", "vot", "tbl", "tex", "parquet", "xlsx"]
AWKWARD = [
    *("+40 Eri B", "α CMa B", "Ω", "Bédard", "白矮星", "🌟", "=1+1", "'=1", "''-x", "@", "-"),
    *('at 5" NE', '"', '""', "a\tb", "a\nb", "a\r\nb", "\n", "a\n\n# b", " ", " a ", "\xa0"),
    *("NA", "null", "nan", "--", "1.10", "007", "1e3", "True", "#1", "# 1", "%", "//", "teff"),
    *("a,b", "a;b", "|", " & ", "<b>", "\\", "\\\\", r"\u03b1", r"C:\x64", r"\n", "_x000D_"),
    *("\u2028", "\x85", "a +/- b", "&", "'", "Total", "\x07", "~^{}"),
]
TEXT = st.lists(
    st.sampled_from(AWKWARD) | st.text(st.characters(codec="utf-8", min_codepoint=1), max_size=3),
    max_size=3,
).map("".join)


def result(names, notes, remark="", label="note"):
    count = len(names)
    blank = np.arange(count) == 1
    columns = {
        "name": names,
        label: notes,
        "id": MaskedColumn(2**62 + np.arange(count), mask=blank),
        "total_age_median": MaskedColumn(np.arange(count) / 3 + 1.15, mask=blank, unit="Gyr"),
        "total_age_err_low": [0.1] * count,
        "total_age_err_high": [0.2] * count,
    }
    meta = {"wdjax_version": "0.1.0", "seed": 3, "remark": f"x{remark}x"}
    return Table(columns, meta=meta | {"notices": json.dumps([remark, "w" * 200, "a-b c " * 40])})


def texts(column):
    return [cell.decode() if isinstance(cell, bytes) else cell or "" for cell in column.tolist()]


@pytest.mark.parametrize("suffix", SUFFIXES)
@settings(max_examples=25)
@given(rows=st.lists(st.tuples(TEXT, TEXT), min_size=1, max_size=5), remark=TEXT)
@example(rows=list(zip(AWKWARD, AWKWARD[::-1], strict=True)), remark="".join(AWKWARD))
@example(rows=[("1.1", "NA"), ("1.10", "--")], remark="")
def test_text_numbers_and_metadata(suffix, rows, remark, tmp_path_factory):
    table = result(*map(list, zip(*rows, strict=True)), remark)
    write_table(table, path := tmp_path_factory.mktemp("trip") / f"out.{suffix}")
    found = read_table(path)
    assert found.colnames == table.colnames
    for name in ("name", "note"):
        assert texts(found[name]) == texts(table[name])
    assert found["id"].tolist() == table["id"].tolist()
    ages = found["total_age_median"]
    assert np.ma.getmaskarray(ages).tolist() == table["total_age_median"].mask.tolist()
    assert np.ma.allclose(ages, table["total_age_median"], rtol=1e-15, atol=0)
    assert ages.unit == "Gyr"
    assert {key: found.meta[key] for key in table.meta} == table.meta


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("label", ["σ (km/s)", "=x", 'a "b", c', "B-V & 5%"])
def test_awkward_names_of_columns(suffix, label, tmp_path):
    write_table(table := result(["a"], ["b"], label=label), path := tmp_path / f"out.{suffix}")
    assert read_table(path).colnames == table.colnames


@pytest.mark.parametrize("suffix", ["csv", "tsv", "txt"])
@pytest.mark.parametrize("note", ['at 5" NE', "a\tb", "a\nb", '"a" b'])
def test_a_file_without_its_metadata_keeps_its_columns(suffix, note, tmp_path):
    table = result(["+40 Eri B", "b", "c"], [note, "none", note])
    table.update({"teff": [9000] * 3, "logg": [8.0] * 3})
    write_table(table, path := tmp_path / f"out.{suffix}")
    metadata.sidecar(path).unlink()
    found = read_table(path)
    assert list(found[0])[:4] == ["+40 Eri B", note, 2**62, 1.15]


def test_an_edited_file_is_read_as_it_now_is(tmp_path):
    write_table(result(["a"], ["b"]), path := tmp_path / "out.csv")
    path.write_text("name;teff;logg\nc;9000;8,1\n")
    assert list(read_table(path)[0]) == ["c", 9000, 8.1]


def test_older_votables_keep_their_metadata(tmp_path):
    table = result(["a"], ["b"])
    saved = {"wdjax_version": "0.1.0", "notices": "a long-winded notice " * 20}
    table.meta = {"description": json.dumps(saved)}
    table.write(tmp_path / "old.vot", format="votable")
    assert read_table(tmp_path / "old.vot").meta == saved


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_papers_table_has_no_storage_escapes(suffix, tmp_path):
    table = result(["+40 Eri B", "α CMa B", "Ω Λ Ρ"], ["a"] * 3)
    write_table(table, path := tmp_path / f"out.{suffix}")
    printed = wdjax.latex(path)
    assert printed == wdjax.latex(table)
    assert all(f"\n{name} &" in printed for name in ("+40 Eri B", r"$\alpha$ CMa B"))
    assert r"$\Omega$ $\Lambda$ P &" in printed


def test_every_greek_letter_prints():
    assert "U+" not in as_latex("αβγδεζηθικλμνξοπρστυφχψω ΑΒΓΔΕΖΗΘΙΚΛΜΝΞΟΠΡΣΤΥΦΧΨΩ")
