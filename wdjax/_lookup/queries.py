"""Every question that wdjax puts to an archive, with the names of its tables and columns."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

from wdjax._lookup.batches import Query
from wdjax._lookup.services import UPLOAD, Question

GAIA_EPOCH = 2016.0
_BY_IDENTIFIER = 500  # stars in a batch
_BY_POSITION = 50
_MAS_PER_DEGREE = 3.6e6

GAIA_UNITS = {
    **dict.fromkeys(("designation", "source_id"), ""),
    **dict.fromkeys(("ra", "dec"), "deg"),
    **dict.fromkeys(("parallax", "parallax_error"), "mas"),
    **dict.fromkeys(("pmra", "pmra_error", "pmdec", "pmdec_error"), "mas/yr"),
    **{
        f"phot_{band}_mean_{part}": unit
        for band in ("g", "bp", "rp")
        for part, unit in (("mag", "mag"), ("flux_over_error", ""))
    },
    **dict.fromkeys(("phot_bp_rp_excess_factor", "ruwe"), ""),
}


def _by_identifier(tables: str, key: str, columns: Mapping[str, str], ids: list[int]) -> Question:
    """Ask for columns, under our names for them, of the rows that have these identifiers."""
    columns = {"asked_id": key, **columns}
    selected = ", ".join(f"{theirs} AS {ours}" for ours, theirs in columns.items())
    listed = ", ".join(f"{number:d}" for number in ids)
    return Question(f"SELECT {selected} FROM {tables} WHERE {key} IN ({listed})", list(columns))


def _query(service: str, subject: str, tables: str, key: str, columns: Mapping[str, str]) -> Query:
    question = partial(_by_identifier, tables, key, columns)
    return Query(service, subject, _BY_IDENTIFIER, question, "asked_id")


GAIA = _query(
    "Gaia",
    "Gaia DR3 row",
    "gaiadr3.gaia_source AS g",
    "g.source_id",
    {name: f"g.{name}" for name in GAIA_UNITS},
)
FROM_DR2 = _query(
    "Gaia",
    "match of DR2 to DR3",
    "gaiadr3.dr2_neighbourhood AS n",
    "n.dr2_source_id",
    {name: f"n.{name}" for name in ("dr3_source_id", "angular_distance", "magnitude_difference")},
)
EXTINCTION = _query(
    "VizieR",
    "extinction of Gentile Fusillo et al. (2021)",
    '"J/MNRAS/508/3877/maincat" AS w',
    "w.GaiaEDR3",
    {"mean_av": "w.meanAV"},
)


class Survey(NamedTuple):
    """A survey that the Gaia archive has matched to its own sources, with their motions."""

    query: Query
    bands: list[str]  # our columns; each has another that ends in _error
    saturation: float  # mag


def _survey(
    name: str, tables: str, bands: Mapping[str, tuple[str, str]], saturation: float
) -> Survey:
    columns = {"mates": "x.number_of_mates"}
    for band, (value, error) in bands.items():
        columns |= {band: f"s.{value}", f"{band}_error": f"s.{error}"}
    query = _query("Gaia", f"{name} photometry", tables, "x.source_id", columns)
    return Survey(query, list(bands), saturation)


SURVEYS = (
    _survey(
        "SDSS",
        "gaiadr3.sdssdr13_best_neighbour AS x "
        "JOIN external.sdssdr13_photoprimary AS s ON s.objid = x.original_ext_source_id",
        {f"sdss_{band}": (band, f"err_{band}") for band in "ugriz"},
        14.0,
    ),
    _survey(
        "Pan-STARRS",
        "gaiadr3.panstarrs1_best_neighbour AS x "
        "JOIN gaiadr2.panstarrs1_original_valid AS s ON s.obj_id = x.original_ext_source_id",
        {f"ps1_{b}": (f"{b}_mean_psf_mag", f"{b}_mean_psf_mag_error") for b in "grizy"},
        13.5,
    ),
    _survey(
        "2MASS",
        "gaiadr3.tmass_psc_xsc_best_neighbour AS x JOIN gaiadr3.tmass_psc_xsc_join AS j "
        "ON j.clean_tmass_psc_xsc_oid = x.clean_tmass_psc_xsc_oid "
        "JOIN gaiadr1.tmass_original_valid AS s ON s.designation = j.original_psc_source_id",
        {f"tmass_{band}": (f"{band}_m", f"{band}_msigcom") for band in ("j", "h", "ks")},
        -5.0,  # its errors tell
    ),
)


def _in_simbad(names: list[str]) -> Question:
    adql = (
        "SELECT a.place, basic.main_id, basic.sp_type, ids.ids "
        f"FROM TAP_UPLOAD.{UPLOAD} AS a JOIN ident ON ident.id = a.identifier "
        "JOIN basic ON basic.oid = ident.oidref JOIN ids ON ids.oidref = basic.oid"
    )
    upload: dict[str, list] = {"place": list(range(len(names))), "identifier": names}
    return Question(adql, ["place", "main_id", "sp_type", "ids"], upload)


SIMBAD = Query("SIMBAD", "SIMBAD name and type", _BY_IDENTIFIER, _in_simbad)


def _in_cones(condition: str, cones: list) -> Question:
    """Ask for Gaia's rows within each cone, which is a tuple with the fields of the upload."""
    selected = ", ".join(f"g.{name}" for name in GAIA_UNITS)
    adql = (
        f"SELECT a.place, {selected} FROM TAP_UPLOAD.{UPLOAD} AS a JOIN gaiadr3.gaia_source AS g "
        "ON 1 = CONTAINS(POINT('ICRS', g.ra, g.dec), CIRCLE('ICRS', a.lon, a.lat, a.radius)) "
        f"WHERE {condition}"
    )
    upload = {name: [getattr(cone, name) for cone in cones] for name in cones[0]._fields}
    return Question(adql, ["place", *GAIA_UNITS], upload | {"place": list(range(len(cones)))})


class PastPosition(NamedTuple):
    """Where a star was some years from Gaia's epoch. Angles are in degrees."""

    lon: float
    lat: float
    radius: float  # as far as the fastest star can have gone
    margin: float  # the error that a position may have
    years: float


class Surroundings(NamedTuple):
    """The cone in which a star's companions lie."""

    lon: float
    lat: float
    radius: float
    plx: float  # mas
    plx_error: float


_DISTANCE = "DISTANCE(POINT('ICRS', g.ra, g.dec), POINT('ICRS', a.lon, a.lat))"
_COULD_HAVE_BEEN_THERE = (
    f"{_DISTANCE} < a.margin OR {_DISTANCE} < a.margin + g.pm * a.years / {_MAS_PER_DEGREE:.1f}"
)
# The widest of the cuts that `companions` then makes.
_COULD_BE_AS_FAR = (
    "g.parallax > 5 * g.parallax_error "
    "AND ABS(g.parallax - a.plx) < 6 * SQRT(POWER(g.parallax_error, 2) + POWER(a.plx_error, 2))"
)
AT_POSITION = Query(
    "Gaia", "match by position", _BY_POSITION, partial(_in_cones, _COULD_HAVE_BEEN_THERE)
)
NEIGHBOURS = Query(
    "Gaia", "search for companions", _BY_POSITION, partial(_in_cones, _COULD_BE_AS_FAR)
)
