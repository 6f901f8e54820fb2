import re
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

import wdjax
from tests.paper import PAPER, paper
from wdjax import Model, Star
from wdjax._cli.main import main
from wdjax._inputs.options import FitOptions
from wdjax._io.latex import as_latex
from wdjax._results.provenance import provenance
from wdjax._schema import registry, works

STORED = Path(__file__).parent / "stored"


def results(count=2):
    table = Table(
        {"ra": np.arange(count) - 0.5, "Name": ["WD_1 & 5%", *["[BM83] α"] * (count - 1)]}
    )
    for name in ("total_age", "final_mass"):
        table[f"{name}_median"] = np.ma.array([1.1234] * count, mask=np.arange(count) == 1)
        table[f"{name}_err_low"], table[f"{name}_err_high"] = 0.3456, 0.6123
    table["flags"] = ["prior_dominated", *["outside_ifmr,prior_dominated"] * (count - 1)]
    return table


@pytest.mark.parametrize("style", ["aastex", "mnras", "aa"])
def test_a_table_for_each_journal(style):
    text = wdjax.latex(results(), style)
    first, second = (line for line in text.splitlines() if "WD" in line or "BM83" in line)
    assert first.startswith(r"WD\_1 \& 5\%")
    assert first.count("$1.12^{+0.61}_{-0.35}$") == 2
    assert re.match(r"\{\}\[BM83\] \$\\alpha\$.*a,b.* & \\dots & \\dots", second)
    assert "(Gyr)" in text
    assert text.count("set mostly by the prior") == 1
    assert ("deluxetable" in text) == (style == "aastex")
    long = wdjax.latex(results(100), style)
    assert long.count("BM83") == 99
    assert "startlongtable" in long or long.count(r"\begin{table}") == 3


def test_columns_of_ones_choice():
    assert r"{a}}$ & $-$0.5 & $1.12^" in wdjax.latex(results(), columns=["ra", "final_mass"])
    with pytest.raises(ValueError, match="no column 'age'; choose from ra, Name, total_age"):
        wdjax.latex(results(), columns=["age"])
    with pytest.raises(ValueError, match="no results"):
        wdjax.latex(Table({"teff": [9000]}))


def test_names_stay_text():
    assert as_latex("\\input{x}~\n^ a--b") == (
        r"\textbackslash{}input\{x\}\textasciitilde{} \textasciicircum{} a-{}-b"
    )
    assert as_latex("Bédard −<许") == r"B{\'{e}}dard $-$$<${[}U+8BB8{]}"


def test_a_fit_carries_its_name_to_the_table():
    fits = [
        wdjax.fit(Star((19250, 500), (8.16, 0.084), name=n), PAPER, method="grid")
        for n in ("A_1", "B")
    ]
    assert wdjax.summary(fits[0])["name"][0] == "A_1"
    assert re.search(r"\nA\\_1 & \$1\.1\d\^.*\nB & ", wdjax.latex(fits))


@pytest.mark.parametrize("path", sorted(STORED.glob("*format1*")), ids=lambda path: path.name)
def test_the_commands_take_every_stored_result(path, tmp_path, capsys):
    assert main(["table", str(path), "--style", "mnras", "-o", str(tmp_path / "t.tex")]) == 0
    assert re.search(r"\$[\d.]+\^\{\+[\d.]+\}_", (tmp_path / "t.tex").read_text())
    assert main(["table", str(path), "-o", str(tmp_path / "t.tex")]) == 2
    assert main(["cite", str(path)]) == 0
    printed = capsys.readouterr().out
    assert "@article{Kiman2022," in printed
    assert ("Cummings2018" in printed) == ("population" not in path.name)


def keys(text):
    return re.findall(r"^@\w+\{(\w+),", text, re.MULTILINE)


def test_every_work_has_an_entry_and_every_citation_a_work():
    tables = {"ifmr": registry.IFMRS, "cooling": registry.COOLING, "lifetimes": registry.LIFETIMES}
    models = [paper(**{field: name}) for field, names in tables.items() for name in names]
    models += [Model.preset("Empirical_2027", correct_3d=True, sfh="gaussian:4,1", kinematics=True)]
    models += [Model()]
    models += [paper(dust=name) for name in registry.DUST_MAPS]
    on_the_branch = Table({"flags": ["", "cooling_delay"]})
    on_the_branch.meta = provenance(FitOptions(PAPER, "grid", 0, bands=("G", "lsst_r")))
    ultraviolet = Table({"flags": [""]})
    ultraviolet.meta = provenance(FitOptions(Model(), "grid", 0, bands=("G", "NUV")))
    hosts = Table({"flags": [""]}, meta=ultraviolet.meta | {"clock_data": "teff,rotation_period"})
    found = set()
    for result in [*models, on_the_branch, ultraviolet, hosts]:
        text = wdjax.citations(result, format="bibtex")
        cited = re.findall(r"\\cite\w+\{(.+?)\}", wdjax.citations(result, "methods"))
        assert sorted(keys(text)) == sorted(set(",".join(cited).split(",")))
        assert text.isascii()
        assert text.count("{") == text.count("}")
        found |= set(keys(text))
    assert found == set(works.works())


def test_every_entry_is_complete():
    for key, fields in works.works().items():
        assert {"author", "title", "journal", "volume", "pages", "year"} <= fields.keys(), key
        assert fields.keys() & {"doi", "eprint"}, key
        names = [name for name in fields["author"].split(" and ") if name != "others"]
        assert all(re.fullmatch(r"\{.+\}, ([A-Z]\.[- ]?)+", name) for name in names), key


def test_the_methods_name_the_tracks_and_the_line_that_marigo_borrows():
    text = " ".join(wdjax.citations(Model("Marigo_2020", cooling="LaPlata_ONe"), "methods").split())
    assert r"the La Plata O/Ne cooling tracks \citep{Camisassa2019}" in text
    assert r"of \citet{Marigo2020} follows that of \citet{Cummings2018}" in text


def test_only_what_was_used_is_cited(star):
    result = wdjax.fit(star, paper(inflate_parallax=True, sdss_offsets=True, max_age=12), "grid")
    text = wdjax.citations(wdjax.summary(result), format="bibtex")
    assert keys(text) == ["Kiman2022", "Bedard2020", "Cummings2018", "Choi2016", "Dotter2016"]
    methods = " ".join(wdjax.citations(result, "methods").split())
    assert all(words in methods for words in ("up to 12~Gyr", "evolved alone", "on a grid"))
    assert "SDSS" not in methods  # the bibliography has it in the title of Bédard's paper
