"""A stand-in for the archives: a TAP service on loopback, over tables in SQLite."""

import contextlib
import io
import json
import math
import sqlite3
import threading
import time
from email.parser import BytesParser
from email.policy import HTTP
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl

import numpy as np
from astropy.coordinates import angular_separation
from astropy.io.votable import from_table
from astropy.io.votable.tree import Info
from astropy.table import MaskedColumn, Table

GAIA = [
    *("source_id", "ra", "dec", "parallax", "parallax_error", "pmra", "pmra_error", "pmdec"),
    *("pmdec_error", "phot_bp_rp_excess_factor", "ruwe"),
    *(f"phot_{b}_mean_{part}" for b in ("g", "bp", "rp") for part in ("mag", "flux_over_error")),
]
SDSS = [name for band in "ugriz" for name in (band, f"err_{band}")]
PS1 = [f"{band}_mean_psf_mag{part}" for band in "grizy" for part in ("", "_error")]
TMASS = [f"{band}_{part}" for band in ("j", "h", "ks") for part in ("m", "msigcom")]
MATCH = ["source_id", "number_of_mates"]
VIZIER = '"J/MNRAS/508/3877/maincat"'
COLUMNS = {
    "gaiadr3.gaia_source": [*GAIA, "designation", "pm"],
    "gaiadr3.dr2_neighbourhood": [
        *("dr2_source_id", "dr3_source_id", "angular_distance", "magnitude_difference")
    ],
    "gaiadr3.sdssdr13_best_neighbour": [*MATCH, "original_ext_source_id"],
    "external.sdssdr13_photoprimary": ["objid", *SDSS],
    "gaiadr3.panstarrs1_best_neighbour": [*MATCH, "original_ext_source_id"],
    "gaiadr2.panstarrs1_original_valid": ["obj_id", *PS1],
    "gaiadr3.tmass_psc_xsc_best_neighbour": [*MATCH, "clean_tmass_psc_xsc_oid"],
    "gaiadr3.tmass_psc_xsc_join": ["clean_tmass_psc_xsc_oid", "original_psc_source_id"],
    "gaiadr1.tmass_original_valid": ["designation", *TMASS],
    VIZIER: ["GaiaEDR3", "meanAV"],
    "basic": ["oid", "main_id", "sp_type"],
    "ident": ["oidref", "id"],
    "ids": ["oidref", "ids"],
}


# A star is in a table, known by a part of its name, if it has one of these columns.
NEEDED = {"sdss": SDSS, "panstarrs": PS1, "tmass": TMASS, "dr2_": ["dr2_source_id"]}
NEEDED |= {"MNRAS": ["meanAV"], "basic": ["main_id"], "ids": ["ids"], "gaia_source": ["source_id"]}


def rows_of(stars):
    """Return each table's rows. A star is a dict with any of their columns, and `names`."""
    tables = {name: [] for name in COLUMNS}
    for oid, star in enumerate(stars, 1):
        number = star.get("source_id")
        designation = f"Gaia DR3 {number}"
        names = star.get("names", []) + [designation] * bool(number and star.get("names"))
        own = dict.fromkeys(("oid", "oidref", "objid", "obj_id", "original_ext_source_id"), oid)
        own |= {"clean_tmass_psc_xsc_oid": oid, "original_psc_source_id": designation}
        own |= {"designation": designation, "GaiaEDR3": number, "dr3_source_id": number}
        own |= {"number_of_mates": 0, "angular_distance": 5.0, "magnitude_difference": 0.01}
        own |= {"main_id": names[0], "ids": "|".join(names)} if names else {}
        if star.get("pmra") is not None:
            own["pm"] = math.hypot(star["pmra"], star["pmdec"])
        own |= star
        for table, columns in COLUMNS.items():
            needed = next((names for part, names in NEEDED.items() if part in table), [])
            if any(own.get(column) is not None for column in needed):
                tables[table].append([own.get(column) for column in columns])
        tables["ident"] += [[oid, name] for name in names]
    return tables


def _distance(first, second):
    angles = np.radians([*json.loads(first)[:2], *json.loads(second)[:2]])
    return float(np.degrees(angular_separation(*angles)))


def _database(stars):
    database = sqlite3.connect(":memory:", check_same_thread=False)
    for schema in ("gaiadr1", "gaiadr2", "gaiadr3", "external", "TAP_UPLOAD"):
        database.execute(f"ATTACH ':memory:' AS {schema}")
    for name, rows in rows_of(stars).items():
        _load(database, name, COLUMNS[name], rows)
    functions = {
        "POINT": lambda _, *place: json.dumps(place),
        "CIRCLE": lambda _, *circle: json.dumps(circle),
        "DISTANCE": _distance,
        "CONTAINS": lambda point, circle: _distance(point, circle) < json.loads(circle)[2],
        "SQRT": lambda value: value and value**0.5,
        "POWER": lambda value, power: value and value**power,
    }
    for name, function in functions.items():
        database.create_function(name, -1, function)
    return database


def _load(database, name, columns, rows):
    database.execute(f"DROP TABLE IF EXISTS {name}")
    database.execute(f"CREATE TABLE {name} ({', '.join(columns)})")
    database.executemany(f"INSERT INTO {name} VALUES ({', '.join('?' * len(columns))})", rows)


def votable(names, rows, status="OK"):
    table = Table()
    for place, name in enumerate(names):
        values = [row[place] for row in rows]
        blank = type(next((value for value in values if value is not None), 0.0))()
        filled = [blank if value is None else value for value in values]
        table[name] = MaskedColumn(filled, mask=[value is None for value in values])
    whole = from_table(table)
    whole.resources[0].infos.append(Info(name="QUERY_STATUS", value=status))
    stream = io.BytesIO()
    whole.to_xml(stream)
    return stream.getvalue()


class _Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def _fields(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        kind = self.headers["Content-Type"]
        if not kind.startswith("multipart"):
            return dict(parse_qsl(body.decode()))
        form = BytesParser(policy=HTTP).parsebytes(f"Content-Type: {kind}\n\n".encode() + body)
        return {
            part.get_param("name", header="content-disposition"): part.get_payload(decode=True)
            for part in form.iter_parts()
        }

    def do_POST(self):
        server = self.server
        fields = self._fields()
        query = fields["QUERY"] if isinstance(fields["QUERY"], str) else fields["QUERY"].decode()
        server.queries.append(query)
        with server.lock:
            if "asked" in fields:
                asked = Table.read(io.BytesIO(fields["asked"]), format="votable")
                rows = zip(*(column.tolist() for column in asked.itercols()), strict=True)
                _load(server.database, "TAP_UPLOAD.asked", asked.colnames, rows)
            cursor = server.database.execute(query)
            rows = cursor.fetchall()
        status = "OVERFLOW" if len(rows) > server.most_rows else "OK"
        body = votable([own[0] for own in cursor.description], rows[: server.most_rows], status)
        code, body, delay = server.spoil(query, body) or (200, body, 0)
        time.sleep(delay)
        with contextlib.suppress(OSError):  # the client may have stopped waiting
            self.send_response(code)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)


@contextlib.contextmanager
def serving(stars):
    """Yield the server. Its `spoil(query, body)` may give another status, body and delay."""
    server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
    server.database = _database(stars)
    server.lock = threading.Lock()
    server.queries = []
    server.most_rows = 10**6
    server.spoil = lambda query, body: None
    server.address = f"http://127.0.0.1:{server.server_port}/tap"
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    try:
        yield server
    finally:
        server.shutdown()
        server.server_close()


def as_stars(table, prefix=""):
    """Return a table's rows as dicts, with the columns that have this prefix, less it."""
    names = [name for name in table.colnames if name.startswith(prefix)]
    rows = zip(*(table[name].tolist() for name in names), strict=True)
    return [dict(zip((n.removeprefix(prefix) for n in names), row, strict=True)) for row in rows]


def wide_hosts(folder):
    """Return the white dwarfs and the hosts. Their motions' errors are like their parallaxes'."""
    table = Table.read(folder / "wide_hosts_edr3.csv")
    both = as_stars(table, "wd_"), as_stars(table, "ms_")
    for star in both[0] + both[1]:
        star["pmra_error"] = star["pmdec_error"] = 1.2 * star["parallax_error"]
    return both
