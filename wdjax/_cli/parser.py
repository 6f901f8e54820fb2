"""The commands and their options. Nothing heavy is imported, so that help answers at once."""

import argparse
import re
from typing import Any, NoReturn

from wdjax._inputs.model_options import MODEL_OPTIONS
from wdjax._schema.measurements import MEASUREMENTS, SUPPLIED_ERRORS
from wdjax._schema.registry import PRESETS
from wdjax._schema.variables import HYPERPARAMETERS, VARIABLES
from wdjax._version import __version__

FLOORS = ("teff", "logg", "parallax")
FOR_EVERY_ROW = ("extinction", "parallax", "total_age")
LEARNED = HYPERPARAMETERS[1:]
SIZES = ("final_mass", "initial_mass", "logg")
TIMES = ("cooling_age", "total_age", "teff")
SIMULATED_ERRORS = ("teff", "logg", "magnitude", "parallax")
COMPARED = ("ifmr", "cooling", "lifetimes")


class Parser(argparse.ArgumentParser):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        # An abbreviation that works today would break when a later option shares its start.
        kwargs["allow_abbrev"] = False
        super().__init__(*args, **kwargs)
        self._negative_number_matcher = re.compile(r"^-\.?\d")

    def print_help(self, file: Any = None) -> None:
        print(self.format_help(), end="", file=file, flush=True)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def _add_model(
    parser: Parser, methods: str, several: tuple[str, ...] = (), has_seed: bool = True
) -> None:
    group = parser.add_argument_group("model")
    text = f"{', '.join(PRESETS)}, for real stars; other options override it"
    group.add_argument("--preset", metavar="NAME", help=text)
    group.add_argument("--feh", nargs="+", help="[Fe/H] (default: 0); a star's may have an error")
    for name, (kind, text, *_) in MODEL_OPTIONS.items():
        takes: dict[str, Any] = {"type": kind, "nargs": "+" if name in several else None}
        takes = {"action": argparse.BooleanOptionalAction} if kind is bool else takes
        group.add_argument(flag_of(name), help=text, **takes)
    if first := methods.split(",")[0]:
        parser.add_argument("--method", default=first, help=f"{methods} (default: the first)")
    if has_seed:
        text = "the same seed gives the same numbers"
        parser.add_argument("--seed", type=int, default=0, help=text)


def _add_star(parser: Parser) -> None:
    group = parser.add_argument_group(
        "star", "a measurement is VALUE ERROR, VALUE+-ERROR or VALUE ERROR_LOW ERROR_HIGH"
    )
    for name, kind in MEASUREMENTS.items():
        if name != "feh":  # that is the model's too
            text = f"{kind.meaning} in {kind.unit}" + "; its error is optional" * kind.may_be_exact
            group.add_argument(flag_of(name), nargs="+", metavar="X", help=text)
    text = "bands, each with its magnitude and error, as G 14.1 0.003 BP 14.0 0.004"
    group.add_argument("--photometry", nargs="+", action="extend", metavar="X", help=text)
    group.add_argument("--position", nargs=2, metavar=("RA", "DEC"), help="in ICRS degrees")
    text = "PMRA PMDEC, or PMRA ERROR PMDEC ERROR, in mas/yr"
    group.add_argument("--proper-motion", nargs="+", type=float, metavar="X", help=text)
    group.add_argument("--corr", type=float, default=0.0, help="correlation of Teff and log g")
    text = "DA, non-DA or unknown (default: DA; for photometry under Empirical_2027, unknown)"
    group.add_argument("--atmosphere", help=text)
    group.add_argument("--prior-da", type=float, help="prior chance of a hydrogen atmosphere")
    text = "Teff and log g have the correction for cool atmospheres already"
    group.add_argument("--cool-corrected", action="store_true", help=text)
    group.add_argument("--name", help="a label for results and plots")
    parser.add_argument("--json", action="store_true", help="print the summary as JSON")


def _add_outputs(parser: Parser, what: str) -> None:
    parser.add_argument("-o", "--output", metavar="FILE", help=what)
    _add_plot(parser)


def _add_plot(parser: Parser) -> None:
    parser.add_argument("--plot", metavar="FILE", help="save a figure (.png, .pdf, .svg)")
    parser.add_argument("--no-titles", action="store_true", help="leave them out of the figure")
    parser.add_argument("--overwrite", action="store_true", help="replace outputs that exist")


def _add_reading(parser: Parser, needs_table: bool = True) -> None:
    text = "CSV, FITS, VOTable, Parquet, xlsx, LaTeX and more"
    parser.add_argument("table", nargs=None if needs_table else "?", help=text)
    parser.add_argument("--quiet", action="store_true", help="print no progress")
    text = "say what would be fitted and what passed over, and fit nothing"
    parser.add_argument("--dry-run", action="store_true", help=text)
    group = parser.add_argument_group("reading")
    group.add_argument(
        "--column", action="append", default=[], metavar="ROLE=NAME", help="as teff=T; repeatable"
    )
    text = "a column's unit, as e_G=mmag; repeatable"
    group.add_argument("--unit", action="append", default=[], metavar="NAME=UNIT", help=text)
    for roles, kind, text in (
        (SUPPLIED_ERRORS, "error", "for rows with none: a number or a percentage"),
        (FLOORS, "floor", "added in quadrature: a number or a percentage"),
    ):
        for role in roles:
            group.add_argument(flag_of(f"{role}_{kind}"), metavar="X", help=text)
    text = "for rows that do not say (default: DA; for photometry under Empirical_2027, unknown)"
    group.add_argument("--atmosphere", help=text)
    group.add_argument(
        "--from", dest="use", help="teff, photometry or both (default: teff if there)"
    )
    group.add_argument("--bands", metavar="G,BP,RP", help="use only these bands")
    group.add_argument("--gaia-release", help="DR2 or DR3 (default: what the table shows, or DR3)")
    group.add_argument("--helium-solution", help="pure or mixed, if the table has both")
    text = "SDSS, PS1, LSST, DECam, VISTA, UKIRT, WFC3 or ACS: whose gmag, Jmag or F606W they are"
    group.add_argument("--survey", help=text)
    for name in FOR_EVERY_ROW:
        text = f"{MEASUREMENTS[name].meaning} of every row, in {MEASUREMENTS[name].unit}"
        group.add_argument(flag_of(name), nargs="+", metavar="X", help=text + ", and its error")


def _add_table(parser: Parser) -> None:
    _add_reading(parser)
    _add_outputs(parser, "the result; its extension sets the format")
    group = parser.add_argument_group("running")
    group.add_argument("--workers", type=int, help="default: one for each core")
    group.add_argument(
        "--scheduler", metavar="ADDRESS", help="run on this Dask scheduler's workers"
    )
    group.add_argument("--device", default="auto", help="auto, cpu or accelerator")
    group.add_argument("--batch-size", type=int, help="fits at a time on each accelerator")


def _add_grouping(parser: Parser, usual: str = "cluster for over three white dwarfs") -> None:
    text = "the column that names each star's system, or all; one cluster needs none"
    parser.add_argument("--group", metavar="COLUMN", help=text)
    text = "what begins or ends each member's columns, as _hot _cool, if a row is a system"
    parser.add_argument("--marks", nargs="+", metavar="TEXT", help=text)
    parser.add_argument("--selection", help=f"field or cluster (default: {usual})")
    text = "scatter of members' distances in pc (default: 10 in a cluster)"
    parser.add_argument("--depth", type=float, help=text)


def _add_learning(parser: Parser) -> None:
    _add_reading(parser)
    _add_outputs(parser, "the draws as netCDF (.nc), or the summary as a table")
    _add_model(parser, "")


def _add_budget(parser: Parser) -> None:
    _add_star(parser)
    _add_reading(parser, needs_table=False)
    _add_model(parser, "", several=COMPARED)
    text = "read a table of systems, and give a row for each companion"
    parser.add_argument("--hosts", action="store_true", help=text)
    _add_grouping(parser)
    parser.add_argument("-o", "--output", metavar="FILE", help="the result; a table needs it")
    parser.add_argument("--overwrite", action="store_true", help="replace an output that exists")
    parser.add_argument("--workers", type=int, help="default: one for each core")
    parser.epilog = (
        "List the models to pool with --ifmr, --cooling and --lifetimes, or leave them out."
    )


def _add_forward(parser: Parser, distance: str) -> None:
    parser.add_argument("--bands", metavar="G,BP,RP", help="give magnitudes in these")
    parser.add_argument("--distance", type=float, help=distance)
    text = "the table, in the format of its extension; by default it is printed"
    parser.add_argument("-o", "--output", metavar="FILE", help=text)
    parser.add_argument("--overwrite", action="store_true", help="replace an output that exists")


def _add_prediction(parser: Parser) -> None:
    text = "one of the first three and one of the next; each takes numbers, or START:STOP:COUNT"
    group = parser.add_argument_group("star", text + "; every combination is given")
    for name in (*SIZES, *TIMES):
        variable = VARIABLES[name]
        group.add_argument(
            flag_of(name), nargs="+", metavar="X", help=f"{variable.meaning}, {variable.unit}"
        )
    group.add_argument("--atmosphere", default="DA", help="DA (default) or non-DA")
    group.add_argument("--extinction", type=float, help="A_V (default: the model's dust)")
    group.add_argument(
        "--position", nargs=2, type=float, metavar=("RA", "DEC"), help="for that dust"
    )
    _add_forward(parser, "in pc; without it magnitudes are absolute")
    _add_model(parser, "", has_seed=False)


def _add_simulation(parser: Parser) -> None:
    parser.add_argument("count", type=int, help="how many stars, pairs or members")
    parser.add_argument("--kind", default="stars", help="stars (default), pairs or cluster")
    parser.add_argument("--total-age", type=float, help="of them all, in Gyr; a cluster needs it")
    parser.add_argument("--atmosphere", help="DA, non-DA or, with bands, unknown")
    for role in SIMULATED_ERRORS:
        parser.add_argument(flag_of(f"{role}_error"), metavar="X", help="a number or a percentage")
    parser.add_argument("--limit", type=float, help="the faintest magnitude, in the first band")
    _add_forward(parser, "the survey's radius, or the cluster's distance, in pc (default: 100)")
    _add_model(parser, "")


def build_parser() -> Parser:
    parser = Parser(
        prog="wdjax", description="Ages and masses of white dwarfs (Kiman et al. 2022)."
    )
    parser.add_argument("--version", action="version", version=f"wdjax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, text: str, **options: Any) -> Parser:
        description = text[0].upper() + text[1:] + "."
        return commands.add_parser(name, help=text, description=description, **options)

    fit = command("fit", "date one white dwarf")
    _add_star(fit)
    _add_model(fit, "nuts, grid, fast")
    _add_outputs(fit, "save the draws as netCDF (.nc)")
    fit.add_argument(
        "--percentiles", type=float, nargs=2, default=(16, 84), metavar=("LOW", "HIGH")
    )

    kinds: tuple = ("posteriors", "corner", "tracks", "sed", "cmd")
    fit.add_argument("--plot-kind", choices=kinds, help="what --plot draws (default: the first)")

    catalog = command("catalog", "date every star in a table")
    _add_table(catalog)
    _add_model(catalog, "nuts, grid, fast")
    kinds = ("catalog", "cmd", "ifmrs")
    catalog.add_argument(
        "--plot-kind", choices=kinds, help="what --plot draws (default: the first)"
    )
    catalog.add_argument("--draws", metavar="FILE", help="keep the draws (.nc or .zarr)")

    coeval = command("coeval", "date every binary or cluster in a table")
    _add_table(coeval)
    _add_model(coeval, "nuts, grid")
    _add_grouping(coeval)
    coeval.add_argument("--outlier-fraction", type=float, help="in a cluster (default: 0.05)")
    coeval.add_argument("--members", metavar="FILE", help="also write a table of the members")
    text = "also write a table with a row for each companion, and its white dwarf and age"
    coeval.add_argument("--hosts", metavar="FILE", help=text)
    text = "what --plot draws (default: system for one, and catalog for several)"
    coeval.add_argument("--plot-kind", choices=("system", "catalog", "ifmrs"), help=text)

    population = command("population", "learn the initial-final mass relation from many systems")
    _add_learning(population)
    _add_grouping(population, "cluster, since field needs a complete volume")
    group = population.add_argument_group(
        "hyperparameters", "with --ifmr-scatter; one that is given is held fixed"
    )
    group.add_argument("--knots", nargs="+", metavar="M", help="initial masses of the knots")
    group.add_argument("--final-masses", nargs="+", metavar="M", help="at each knot, or 'free'")
    for name in LEARNED[1:]:
        group.add_argument(flag_of(name), type=float, help=VARIABLES[name].meaning)

    sfh = command("sfh", "learn the star-formation history from all white dwarfs of a volume")
    _add_learning(sfh)
    sfh.add_argument(
        "--bins", nargs="+", metavar="AGE", help="edges in Gyr (default: 0 2 4 7 10 15)"
    )
    sfh.add_argument("--workers", type=int, help="default: one for each core")

    compare = command("compare", "date one white dwarf under several models")
    _add_star(compare)
    _add_model(compare, "grid, nuts, fast", several=COMPARED)
    compare.add_argument("-o", "--output", metavar="FILE", help="also write the table")
    compare.add_argument("--overwrite", action="store_true", help="replace an output that exists")
    compare.epilog = (
        "List several of --ifmr, --cooling or --lifetimes; by default every IFMR is used."
    )

    # A star and a table have some options in common.
    text = "date a star or a table with the models' spread in the errors"
    _add_budget(command("budget", text, conflict_handler="resolve"))
    _add_prediction(command("predict", "give the Teff, log g and magnitudes of a mass and an age"))
    _add_simulation(command("simulate", "make up stars, pairs or a cluster from a model"))

    table = command("table", "make a LaTeX table of results")
    table.add_argument("--style", default="aastex", help="aastex (default), mnras or aa")
    text = "quantities and other columns (default: the three ages and both masses)"
    table.add_argument("--columns", nargs="+", metavar="NAME", help=text)
    cite = command("cite", "give the references of a result, and a paragraph on its method")
    cite.add_argument("--format", default="bibtex", help="bibtex (default), methods or text")
    for own in (table, cite):
        own.add_argument("result", help="a file that wdjax wrote")
        own.add_argument("-o", "--output", metavar="FILE", help="by default it is printed")
        own.add_argument("--overwrite", action="store_true", help="replace an output that exists")

    _add_plot(command("models", "list the built-in models, with their ranges and sources"))
    return parser
