"""Files long enough for pyarrow to split."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from wdjax._io import column_store, delimited

HEADER = "name,teff,logg,note\n"
PLAIN = [f"s{k},{9000 + k},8.{k},\n" for k in range(8)]
LINES = [
    *PLAIN,
    '"a, b", 9000 ,+8.1,"say ""so"""\r\n',
    'c,9000,8.1,"two\nlines"\n',
    'd,9000,8.1, "x,y"\n',
    "é,,--,007\n",
    "short,9000\n",
    "long,9000,8,1,2\n",
    "# a remark, with, three, commas\n",
    "#12,9000,8.0,\n",
    ",,,\n",
    "---,---,---,---\n",
    HEADER,
]


def read(lines):
    table = delimited.read_delimited("".join([HEADER, *PLAIN, *lines]).splitlines(keepends=True))
    return {column.name: column.tolist() for column in table.itercols()}


@given(st.lists(st.sampled_from(LINES), max_size=12))
def test_pyarrow_reads_what_python_would(lines):
    expected, split, results = read([*PLAIN[:3], *lines]), delimited._split_by_arrow, []
    with pytest.MonkeyPatch.context() as patch:
        for name, size in {"_FIRST_BLOCK": 140, "_BLOCK": 1, "_FEWEST_LINES": 0}.items():
            patch.setattr(delimited, name, size)
        patch.setattr(delimited, "_split_by_arrow", lambda *a: results.append(1) or split(*a))
        assert read([*PLAIN[:3], *lines]) == expected
    assert results


def test_much_text_is_held_without_padding(monkeypatch):
    lines = ["a,9000,8," + "é" * 500 + "\n"]
    expected = read(lines)
    monkeypatch.setattr(column_store, "_MOST_UNICODE", 0)
    assert read(lines) == expected


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory as Linux gives it")
def test_a_wide_file_takes_under_four_times_its_size(tmp_path):
    rng = np.random.default_rng(0)
    rows = [
        ",".join([*(f"{x:.4f}" for x in rng.random(150)), *[""] * 30, *["False"] * 19, "x" * k])
        for k in range(200)
    ]
    names = ",".join(["teff", "logg", *(f"c{k}" for k in range(198))])
    (path := tmp_path / "wide.csv").write_text("\n".join([names, *rows * 150]))
    (small := tmp_path / "small.csv").write_text("\n".join([names, *rows[:2]]))
    code = f"""
import re
from wdjax._io.reading import read_table
def peak(): return 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
read_table({str(small)!r})  # which loads what the libraries need for a file of any size
before = peak()
print(len(read_table({str(path)!r})), peak() - before)
"""
    count, used = map(int, subprocess.check_output([sys.executable, "-c", code]).split())
    assert count == 30_000
    assert used < 4 * path.stat().st_size
