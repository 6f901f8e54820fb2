import gzip

import astropy.units as u
import numpy as np
import pandas as pd
import pytest
from astropy.table import MaskedColumn, Table
from hypothesis import given
from hypothesis import strategies as st

from wdjax._catalog.reading.measuring import Reading
from wdjax._catalog.reading.reader import read_entries
from wdjax._io import cells, reading
from wdjax._io.reading import read_table
from wdjax._io.writing import write_table

IDS = [2643218398328129664, 1323951092358466305]
CLEAN = (
    f"id,teff,teff_err,logg,logg_err\n{IDS[0]},19250,500,8.16,0.084\n{IDS[1]},9000.5,1200,8,0.1\n"
)
A, B = IDS
TEXTS = {
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", " | "),
    "spaces": CLEAN.replace(",", "   "),
    "old mac": CLEAN.replace("\n", "\r"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "title and gaps": "White dwarfs, 2024,,,\n,,,,\n" + CLEAN.replace("\n", "\n\n,,,,\n"),
    "blank units": CLEAN.replace("\n", "\n,-,-,-,-\n", 1),
    "capitals": CLEAN.upper(),
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "topcat": "# " + CLEAN.replace(",", " "),
    "thousands": CLEAN.replace("19250", '"19,250"').replace("1200", '"1,200"'),
    "german": f"id;teff;teff_err;logg;logg_err\n{A};19.250;500;8,16;0,084\n{B};9.000,5;1.200;8;0,1\n",
    "units": f"id,Teff (kK),e_Teff,log g [cgs],σ log g\n{A},19.25,0.5,8.16,.084\n{B},9.0005,1.2,8,.1\n",
    "plus minus": f"id,Teff,logg\n{A},19 250 ± 500,8.160(84)\n{B},9000.5 +/- 1200 K,8 +0.1 -0.1\n",
    "vizier": "#INFO x\n\nid;TeffH;e_TeffH;loggH;e_loggH\n ;K;K;[cm/s2];[cm/s2]\n---;---;---;---;---\n"
    + CLEAN.partition("\n")[2].replace(",", "; "),
    "latex": r"\begin{tabular}{lcc}\hline id & $T_{\rm eff}$ (K) & $\log g$ \\ \hline"
    rf" {A} & $19\,250 \pm 500$ & $8.16\pm0.084$ \\ {B} & $9000.5^{{+1200}}_{{-1200}}$ & $8_{{-0.1}}^{{+0.1}}$\\"
    r"\hline\end{tabular}",
    "deluxetable": r"\tablehead{\colhead{id} & \colhead{$T_\mathrm{eff}$\tablenotemark{a}} & \colhead{$\log g$}\\"
    rf" & \colhead{{(K)}} & }}\startdata {A} & $19250\pm500$ & $8.16\pm0.084$\\ {B} & $9000.5\pm1200$ & $8\pm0.1$ \enddata",
}


def check(source):
    table = read_table(source)
    measured = read_entries(table, Reading()).measured
    np.testing.assert_allclose(measured["teff"], [[19250, 500, 500], [9000.5, 1200, 1200]])
    np.testing.assert_allclose(measured["logg"], [[8.16, 0.084, 0.084], [8, 0.1, 0.1]])
    assert [int(value) for value in table.columns[0]] == IDS


@pytest.fixture
def clean():
    return Table.read(CLEAN, format="ascii.csv")


@pytest.mark.parametrize("name", TEXTS)
def test_text_as_people_save_it(name, tmp_path):
    (tmp_path / "stars.txt").write_bytes(TEXTS[name].encode())
    check(tmp_path / "stars.txt")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
def test_encodings_inside_gzip(encoding, tmp_path):
    (tmp_path / "stars.csv").write_bytes(gzip.compress(TEXTS["plus minus"].encode(encoding)))
    check(tmp_path / "stars.csv")


@pytest.mark.parametrize(
    "kind",
    [
        "fits",
        "votable",
        "parquet",
        *(
            f"ascii.{k}"
            for k in (
                "ecsv",
                "ipac",
                "mrt",
                "latex",
                "aastex",
                "fixed_width",
                "fixed_width_two_line",
            )
        ),
    ],
)
def test_formats_are_told_by_content(kind, clean, tmp_path):
    clean["teff"].unit = u.K
    clean.write(tmp_path / "stars", format=kind)
    check(tmp_path / "stars")


def test_tables_in_memory(clean):
    check(clean.to_pandas().set_index("id"))
    check(clean.as_array())


@pytest.mark.parametrize(
    "suffix",
    ["csv", "tsv.gz", "txt", "ecsv", "fits", "fits.gz", "vot", "tbl", "tex", "parquet", "xlsx"],
)
def test_what_is_written_reads_back(suffix, clean, tmp_path):
    clean["other_id"] = MaskedColumn(IDS, mask=[True, False])
    clean["note"] = ["Bédard & co", ""]
    clean.meta = {"model": '{"a": 1}', "comments": ["é"]}
    write_table(clean, tmp_path / f"out.{suffix}")
    check(tmp_path / f"out.{suffix}")
    assert read_table(tmp_path / f"out.{suffix}")["other_id"].tolist() == [None, B]
    assert not list(tmp_path.glob(".*"))


def test_formulas_stay_text(tmp_path):
    import openpyxl

    table = Table({"=name": ["=1+1", "@x", "-2+3", "-16 43 15.3"], "x": [-1.5] * 4})
    for suffix in ("csv", "xlsx"):
        write_table(table, tmp_path / f"out.{suffix}")
    lines = (tmp_path / "out.csv").read_text().splitlines()
    assert lines == ["'=name,x", "'=1+1,-1.5", "'@x,-1.5", "'-2+3,-1.5", "-16 43 15.3,-1.5"]
    column = openpyxl.load_workbook(tmp_path / "out.xlsx").active["A"]
    assert [(cell.value, cell.data_type) for cell in column[:2]] == [("=name", "s"), ("=1+1", "s")]


def test_blanks_fills_and_labels(tmp_path):
    lines = [
        f"00{k},{text},8"
        for k, text in enumerate(["--", "null", "-999", "1e20", "", "hot", "<9000", "9000"])
    ]
    (tmp_path / "a.csv").write_text("\n".join(["label,teff,logg", *lines]))
    table = read_table(tmp_path / "a.csv")
    assert np.isnan(cells.numbers(table["teff"], "K").values).tolist() == [True] * 7 + [False]
    assert table["label"][1] == "001"


def test_ids_with_a_blank_stay_exact_from_pandas(tmp_path):
    frame = pd.DataFrame({"id": pd.array([B, None], dtype="Int64")})
    frame.to_parquet(tmp_path / "a.parquet")
    assert (
        read_table(frame)["id"].tolist()
        == read_table(tmp_path / "a.parquet")["id"].tolist()
        == [B, None]
    )


def test_a_shifted_row_is_kept_and_not_fitted(tmp_path):
    (tmp_path / "a.csv").write_text(CLEAN + "7,9000,100,8,1,0.1\n")
    entries = read_entries(read_table(tmp_path / "a.csv"), Reading())
    assert [bool(entries[k].fault) for k in range(3)] == [False, False, True]


@given(st.floats(1e3, 2e5), st.floats(0.5, 9e3), st.floats(0.5, 9e3), st.sampled_from(".,"))
def test_a_cell_with_two_errors(value, low, high, mark):
    text = f"${value:.2f}_{{-{low:.2f}}}^{{+{high:.2f}}}$".replace(".", mark)
    assert cells.parse(text, mark) == pytest.approx((value, low, high), abs=0.0051)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"teff,logg\n", "no rows"),
        (b"9000,8,1\n8000,8,2\n", "column names"),
        (b"\x00\x01\x02binary", "no format"),
        (CLEAN.replace("19250", '"19250').encode(), "never closed"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "Cannot read"),
    ],
    ids=["empty", "header alone", "no header", "binary", "open quote", "truncated gzip"],
)
def test_unreadable_files(content, message, tmp_path):
    (tmp_path / "a.csv").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        read_table(tmp_path / "a.csv")


def test_limits(tmp_path, monkeypatch):
    (tmp_path / "a.gz").write_bytes(gzip.compress(CLEAN.encode() * 2000))
    monkeypatch.setattr(reading, "MOST_ROWS", 10)
    with pytest.raises(ValueError, match="limit of 10 rows"):
        read_table(tmp_path / "a.gz")
    monkeypatch.setattr(reading, "MOST_BYTES", 10_000)
    with pytest.raises(ValueError, match="larger than the limit"):
        read_table(tmp_path / "a.gz")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("name", ["Bédard", "5 µm", "α CMa B", "WD 0806−661"])
def test_one_accent_far_down_a_file_is_kept(name, encoding, tmp_path):
    text = "name,teff\n" + "plain,9000\n" * 30_000 + f"{name},9000\n"
    content = text.encode(encoding, errors="replace")
    (tmp_path / "a.csv").write_bytes(content)
    assert (
        read_table(tmp_path / "a.csv")["name"][-1] == content.decode(encoding).split("\n")[-2][:-5]
    )


@pytest.mark.parametrize(
    "mark",
    [
        "$^{2}$",
        "$^2$",
        "²",
        "¹²",
        "ᵃ",
        "^{a,b}",
        r"\textsuperscript{3}",
        r"$^{\rm (1)}$",
        "*",
        r"$^\dagger$",
    ],
)
def test_a_footnotes_mark_is_no_part_of_a_number_or_a_name(mark):
    assert cells.parse(f"8300{mark}")[0] == 8300
    assert cells.parse(f"8.25{mark} ± 0.03{mark}") == (8.25, 0.03, 0.03)
    assert (cells.plain_name(f"log g{mark} (m/s²)"), cells.bracketed("log g (m/s²)")) == (
        "logg",
        "m/s^2",
    )
    assert cells.plain_name(f"Teff{mark} (K)") == cells.plain_name(f"Teff (K){mark}") == "teff"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("8.3×10³", (8300, np.nan, np.nan)),
        (r"$8.3 \times 10^{3}$", (8300, np.nan, np.nan)),
        ("$8300^{90}_{70}$", (8300, 70, 90)),
        ("$8300_{-70}^{90}$", (8300, 70, 90)),
        ("$8310^{1}$", (8310, np.nan, np.nan)),
        ("8300^{150}", (np.nan,) * 3),
    ],
)
def test_other_raised_digits(text, expected):
    assert cells.parse(text) == pytest.approx(expected, nan_ok=True)


def test_null_in_an_ecsv_file_is_a_blank(tmp_path):
    Table({"flag": [True, False], "n": [7, 8], "x": [7.5, 8.0]}).write(tmp_path / "a.ecsv")
    text = (tmp_path / "a.ecsv").read_text().replace("True 7 7.5", "null null null")
    (tmp_path / "a.ecsv").write_text(text)
    columns = read_table(tmp_path / "a.ecsv").itercols()
    assert [column.tolist() for column in columns] == [[None, False], [None, 8], [None, 8.0]]
