"""Looking stars up, against a stand-in for the archives that holds made-up stars."""

import json
import socket
import sys

import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table

import wdjax
from tests import archives
from wdjax._catalog.reading.measuring import Reading
from wdjax._catalog.reading.systems import Systems
from wdjax._cli.main import main
from wdjax._lookup import queries
from wdjax._results.provenance import recorded

BASE = 4 * 10**18
QUICK = ["--preset", "Kiman_2022", "--method", "grid", "--json"]


def source(number, ra, dec=10.0, magnitudes=(15.017, 15.013, 15.020), **changes):
    star = {"source_id": BASE + number, "ra": ra, "dec": dec, "parallax": 20.0, "ruwe": 1.0}
    star |= {"parallax_error": 0.03, "pmra": 0.0, "pmdec": 1000.0}
    star |= {"pmra_error": 0.03, "pmdec_error": 0.03}
    for band, value in zip(("g", "bp", "rp"), magnitudes, strict=True):
        star |= {f"phot_{band}_mean_mag": value, f"phot_{band}_mean_flux_over_error": 500.0}
    return star | changes


SURVEYED = {"g": 14.9, "err_g": 0.01, "r": 15.1, "err_r": 0.01, "u": -9999.0, "err_u": -9999.0}
SURVEYED |= {"g_mean_psf_mag": 14.93, "g_mean_psf_mag_error": 0.01, "j_m": 15.2, "j_msigcom": 0.05}
SURVEYED |= {"r_mean_psf_mag": 13.0, "r_mean_psf_mag_error": 0.01, "h_m": 15.0}
STARS = [
    source(1, 10.0, names=["Wolf 28", "van Maanen's Star"], sp_type="DA", meanAV=0.01),
    source(2, 20.0, dr2_source_id=BASE + 3, ruwe=2.0, **SURVEYED),
    source(3, 30.0, number_of_mates=1, **SURVEYED),
    source(4, 40.0, parallax=None, parallax_error=None, pmra=None, pmdec=None),
    source(5, 50.0, magnitudes=(6.5, 6.8, 6.1), names=["HD 1"], sp_type="F5V"),
    source(6, 50.0, 10.01, pmdec=1001.0),  # its companion, at 1,800 au
    source(7, 50.0, 9.99, pmdec=1030.0),  # which moves too fast to be one
    source(8, 50.0, 10.02, parallax=20.15),  # and this is too near
    source(9, 50.0, 10.5),  # at 90,000 au
    source(10, 60.0),
    source(11, 60.0, 10.0003),
    {"names": ["Sirius"], "sp_type": "A1V"},
]


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("wdjax._lookup.services.cache_folder", tmp_path.joinpath)
    with archives.serving(STARS) as own:
        for name in ("GAIA", "SIMBAD", "VIZIER"):
            monkeypatch.setenv(f"WDJAX_{name}_URL", own.address)
        yield own


def numbers(table):
    return [own and own - BASE for own in table["source_id"].tolist()]


def test_each_way_to_name_a_star(server):
    asked = ["van Maanen’s  Star", f"Gaia DR3 {BASE + 1}", f"gaia edr3 {BASE + 1}", BASE + 1]
    asked += [(10.0, 9.99556), "10.0 9.99556", "00 40 00.0 +09 59 44", "00:40:00, 09:59:44"]
    asked += ["WDJ004000.00+095944.00", SkyCoord(10, 10, unit="deg", obstime="J2016")]
    table = wdjax.lookup(asked)
    assert numbers(table) == [1] * len(asked)
    assert set(table["main_id", "sp_type", "meanAV", "lookup_reason"].as_array().tolist()) == {
        ("Wolf 28", "DA", 0.01, "")
    }
    assert not any("Maanen" in query for query in server.queries)
    assert numbers(wdjax.lookup("10 10", epoch=2016)) == [1]


def test_an_identifier_of_dr2_is_not_taken_for_dr3s(server):
    asked = [f"Gaia DR2 {BASE + 3}", f"Gaia DR3 {BASE + 3}", BASE + 3, f"Gaia DR2 {BASE + 1}"]
    table = wdjax.lookup(asked)
    assert numbers(table) == [2, 3, None, None]
    assert "not the same star in DR2 and DR3" in table["lookup_reason"][2]
    assert numbers(wdjax.lookup([BASE + 3], gaia_release="DR2")) == [2]
    assert numbers(wdjax.lookup({"GaiaDR2": [BASE + 3]})) == [2]


@pytest.mark.parametrize(
    ("asked", "reason"),
    [
        ("No Such'); DROP TABLE basic; --", "SIMBAD has no such name"),
        ("Sirius", "no Gaia identifier"),
        (f"Gaia DR3 {BASE + 99}", "no such source"),
        (BASE + 4, "no parallax"),
        ("60 9.9957", "several sources"),
        ("10 10", "check the position's epoch"),
        (4.0e18, "lost its last digits"),
        (None, "blank"),
        ((10.0, 100.0), "outside the allowed range"),
    ],
)
def test_every_star_asked_has_a_row_in_order(server, asked, reason):
    table = wdjax.lookup(["Wolf 28", asked, "HD 1"])
    assert numbers(table)[::2] == [1, 5]
    assert reason in table["lookup_reason"][1]
    assert table["parallax"].mask.tolist() == [False, True, False]


def test_the_table_is_read_as_it_is(server, caplog):
    table = wdjax.lookup([f"Gaia DR3 {BASE + number}" for number in (2, 3)])
    surveyed, blended = wdjax.read_stars(table)
    assert list(surveyed.photometry) == ["G", "BP", "RP", "sdss_g", "sdss_r", "ps1_g", "J"]
    assert surveyed.photometry["J"] == (15.2, 0.05, 0.05)
    assert (surveyed.parallax.error, surveyed.position) == (0.06, (20, 10))
    assert list(blended.photometry) == ["G", "BP", "RP"]
    caplog.clear()
    (star,) = wdjax.read_stars(wdjax.lookup("Wolf 28"))
    assert (star.name, star.atmosphere, star.extinction) == ("Wolf 28", "DA", 0.01)
    assert caplog.messages == []


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("in.txt", "# my stars\r\nWolf 28\r\n\r\nHD 1\r\n"),
        ("in.txt", "\ufeffName\nWolf 28\nHD 1"),
        ("in.csv", 'target\n"Wolf 28"\nHD 1\n'),
        ("in.csv", "star;note\nWolf 28;near\nHD 1;bright\n"),
        ("in.csv", f"source_id\n{BASE + 1}\n{BASE + 5}\n"),
        ("in.csv", f"name,gaia_dr3_source_id\na,{BASE + 1}\nb,{BASE + 5}\n"),
        ("in.txt", f"name source_id\na {BASE + 1}\nb {BASE + 5}\n"),
        ("in.csv", "My targets\nname,note\nWolf 28,near\nHD 1,bright\n"),
        ("in.csv", "ra,dec\n10,9.99556\n50,9.99556\n"),
    ],
)
def test_files_of_stars(server, tmp_path, name, text):
    (tmp_path / name).write_bytes(text.encode())
    assert main(["lookup", name, "-o", "out.ecsv"]) == 0
    assert numbers(Table.read("out.ecsv")) == [1, 5]


def test_a_table_with_no_heading_is_refused(server, tmp_path):
    (tmp_path / "in.csv").write_text("Wolf 28,DZ\nHD 1,F5\n")
    with pytest.raises(ValueError, match="no names, identifiers or positions"):
        wdjax.lookup("in.csv")


def test_companions(server):
    table = wdjax.lookup(["HD 1", "Wolf 28", "Nobody"], companions=True)
    assert numbers(table) == [5, 6, 9, 1, None]
    assert table["system"].tolist() == ["HD 1"] * 3 + ["Wolf 28", "Nobody"]
    assert table["sep_AU"][1:3].tolist() == pytest.approx([1800, 90_000])
    assert table["may_be_chance"][1:3].tolist() == [0, 1]
    assert Systems(table, "system", Reading()).is_chance.tolist() == [True, False, False]
    both = wdjax.lookup([f"Gaia DR3 {BASE + 6}", "HD 1"], companions=True)
    assert (numbers(both), len(set(both["system"]))) == ([6, 9, 5], 1)


def test_the_partners_of_real_wide_binaries_are_found(catalogues, tmp_path, monkeypatch):
    monkeypatch.setattr("wdjax._lookup.services.cache_folder", tmp_path.joinpath)
    dwarfs, hosts = (own[::8] for own in archives.wide_hosts(catalogues))
    with archives.serving(dwarfs + hosts) as own:
        services = dict.fromkeys(("gaia", "simbad", "vizier"), own.address)
        asked = [host["source_id"] for host in hosts]
        table = wdjax.lookup(asked, True, gaia_release="DR3", services=services, progress=False)
    found = set(table["source_id"].tolist())
    assert sum(dwarf["source_id"] in found for dwarf in dwarfs) > 0.9 * len(dwarfs)


def test_a_second_run_is_the_same_and_asks_nobody(server):
    first = wdjax.lookup(["Wolf 28", BASE + 2, BASE + 4, "HD 1"], companions=True)
    count = len(server.queries)
    second = wdjax.lookup(["Wolf 28", BASE + 2, BASE + 4, "HD 1"], companions=True)
    assert len(server.queries) == count
    assert (first.as_array().tolist(), first.meta) == (second.as_array().tolist(), second.meta)
    record = json.loads(first.meta["lookup"])
    assert {own["service"] for own in record} == {"Gaia", "SIMBAD", "VizieR"}
    assert all(own["address"] == server.address and own["when"] for own in record)
    wdjax.lookup("Wolf 28", refresh=True)
    assert len(server.queries) > count


def test_a_truncated_reply_is_asked_for_in_parts(server):
    server.most_rows = 2
    assert numbers(wdjax.lookup([BASE + k for k in range(5, 12)])) == list(range(5, 12))


ERROR = b'<VOTABLE><RESOURCE type="results"><INFO name="QUERY_STATUS" value="ERROR">Too busy</INFO></RESOURCE></VOTABLE>'  # noqa: E501
FAULTS = [
    (lambda body: (200, b"", 0), "sent an empty reply"),
    (lambda body: (200, body.replace(b'"OK"', b'"OVERFLOW"'), 0), "cut its reply short"),
    (lambda body: (200, body, 1.5), "did not answer within 1 s"),
    (lambda body: (503, b"Down for maintenance", 0), "failed: .*503"),
    (lambda body: (200, ERROR, 0), "failed: Too busy"),
    (lambda body: (200, body[: len(body) // 2], 0), "malformed reply"),
    (lambda body: (200, b"<html>Log in to the network</html>", 0), "malformed reply"),
    (lambda body: (200, body.replace(b"asked_id", b"other"), 0), "lacks asked_id"),
]


@pytest.mark.parametrize(("fault", "message"), FAULTS)
def test_a_bad_reply_is_named_and_loses_no_row(server, monkeypatch, fault, message):
    monkeypatch.setattr(queries, "GAIA", queries.GAIA._replace(batch_size=1))
    asked = [f"Gaia DR3 {BASE + number}" for number in (1, 2)]
    server.spoil = lambda query, body: f"IN ({BASE + 2})" in query and fault(body)
    with pytest.warns(wdjax.FitWarning, match=f"Gaia .*{message}"):
        table = wdjax.lookup(asked, timeout=1, progress=False)
    assert (numbers(table), table["meanAV"][0]) == ([1, None], 0.01)
    assert table["lookup_reason"][1].startswith("No Gaia DR3 row: Gaia")

    server.spoil = lambda query, body: None
    server.queries.clear()
    assert numbers(wdjax.lookup(asked, progress=False)) == [1, 2]
    assert sum("gaia_source" in query for query in server.queries) == 1


def test_the_command_writes_what_it_has_and_fails(server, capsys):
    server.spoil = lambda query, body: "meanAV" in query and (500, b"Oops", 0)
    assert main(["lookup", "Wolf 28", "-o", "out.csv"]) == 1
    assert "VizieR failed" in capsys.readouterr().err
    assert Table.read("out.csv")["lookup_reason"][0].startswith("No extinction")


def test_with_no_network_one_line_says_so(server, monkeypatch, capsys):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("WDJAX_SIMBAD_URL", f"http://127.0.0.1:{closed.getsockname()[1]}")
        assert main(["fit", "Wolf 28"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert ("SIMBAD cannot be reached" in line, "--table" in line) == (True, True)


def test_without_pyvo_the_extra_is_named(server, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "pyvo", None)
    assert main(["budget", "Wolf 28"]) == 2
    assert "wdjax[lookup]" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["fit", "Nobody"], "Nobody: It is unknown"),
        (["compare", "HD 1"], "wdjax lookup --companions"),
        (["fit", "--table", "stars.csv"], "give that first"),
        (["budget", "missing.csv", "-o", "out.ecsv"], "missing.csv"),
        (["lookup", "Wolf 28", "--service", "NED=x"], "choose from Gaia, SIMBAD, VizieR"),
    ],
)
def test_what_cannot_be_done_is_named(server, capsys, words, message):
    assert main(words) == 2
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_a_name_gives_the_age_that_its_numbers_do(server, capsys):
    bands = "G 15.017 0.00217147 BP 15.013 0.00217147 RP 15.020 0.00217147"
    typed = f"--photometry {bands} --parallax 20 0.03 --extinction 0.01 --atmosphere DA"
    assert main(["fit", *typed.split(), *QUICK]) == 0
    expected = json.loads(capsys.readouterr().out)["cooling_age_median"]
    assert main(["fit", "Wolf 28", *QUICK, "-o", "fit.nc"]) == 0
    out, err = capsys.readouterr()
    assert json.loads(out)["cooling_age_median"] == pytest.approx(expected, rel=1e-4)
    assert f"Found Wolf 28: Gaia DR3 {BASE + 1}" in err
    assert server.address in err
    assert "SIMBAD" in recorded("fit.nc")["lookup"]

    one_model = ["--ifmr", "Salaris_2009", "--cooling", "Bedard_2020", "--preset", "Kiman_2022"]
    for command in ("budget", "compare"):
        assert main([command, f"Gaia DR3 {BASE + 2}", *one_model, "-o", f"{command}.ecsv"]) == 0
        table = Table.read(f"{command}.ecsv")
        assert ("poor_astrometry" in table["flags"][0], "lookup" in table.meta) == (True, True)


@pytest.mark.slow
def test_a_hosts_name_leads_to_its_age(server):
    assert main(["lookup", "HD 1", "Wolf 28", "--companions", "-o", "stars.ecsv"]) == 0
    stars = Table.read("stars.ecsv")
    stars[[0, 1, 3]].write("near.ecsv")
    model = "--preset Kiman_2022 --isochrones MIST --method grid --workers 1"
    assert main(f"coeval near.ecsv --group system --hosts hosts.ecsv {model}".split()) == 0
    (host,) = Table.read("hosts.ecsv")
    assert (host["name"], host["white_dwarf"]) == ("HD 1", f"Gaia DR3 {BASE + 6}")
    assert host["host_age_median"] > 1
    assert Table.read("hosts.ecsv").meta["lookup"] == stars.meta["lookup"]
    assert main(["coeval", "stars.ecsv", "--group", "system", "--dry-run"]) == 0
