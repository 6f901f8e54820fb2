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
_COMMONEST = ("parallax", "teff", "logg")
# In the order of the help, which is that of how often they are needed.
_SECTIONS = {
    "star": "the star",
    "results": "results",
    "systems": "systems",
    "reading": "reading the table",
    "model": "model and method",
    "learned": "what is learned",
    "more": "more that is known of the star",
    "companions": "companions' own ages",
    "priors": "priors",
    "corrections": "corrections and systematic errors",
    "photometry": "treatment of photometry",
    "nuts": "NUTS",
    "archives": "archives",
    "running": "running",
}


class Parser(argparse.ArgumentParser):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        # An abbreviation that works today would break when a later option shares its start.
        kwargs["allow_abbrev"] = False
        super().__init__(*args, **kwargs)
        self._negative_number_matcher = re.compile(r"^-\.?\d")
        self._sections = {name: self.add_argument_group(title) for name, title in _SECTIONS.items()}

    def section(self, name: str) -> Any:
        """Return one of the groups of options. The help leaves out those that stay empty."""
        return self._sections[name]

    def print_help(self, file: Any = None) -> None:
        print(self.format_help(), end="", file=file, flush=True)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def _add_nuts(parser: Parser) -> None:
    group = parser.section("nuts")
    counts = {
        "num_samples": "draws in each chain (default: 500, or 250 for a row or a population)",
        "num_warmup": "moves before those, in which the step is tuned (default: 50, or 25)",
        "num_chains": "(default: 4)",
    }
    for name, text in counts.items():
        group.add_argument(flag_of(name), type=int, metavar="N", help=text)
    text = "a higher one gives shorter steps (default: 0.8)"
    group.add_argument("--target-accept-prob", type=float, metavar="X", help=text)


def _add_model(
    parser: Parser, methods: str, several: tuple[str, ...] = (), has_seed: bool = True
) -> None:
    group = parser.section("model")
    text = f"{', '.join(PRESETS)}, in place of the default model; other options override it"
    group.add_argument("--preset", metavar="NAME", help=text)
    if first := methods.split(",")[0]:
        group.add_argument("--method", default=first, help=f"{methods} (default: the first)")
    for name, option in MODEL_OPTIONS.items():
        takes: dict[str, Any] = {"type": option.kind, "nargs": "+" if name in several else None}
        takes["metavar"] = "X" if option.kind is float else "NAME"
        if option.kind is bool:
            takes = {"action": argparse.BooleanOptionalAction}
        topic = "photometry" if option.needs_photometry else option.topic
        parser.section(topic).add_argument(flag_of(name), help=option.help, **takes)
    text = "the progenitor's [Fe/H] (default: 0); a star's may have an error"
    group.add_argument("--feh", nargs="+", metavar="X", help=text)
    if "nuts" in methods:
        _add_nuts(parser)
    if has_seed:
        group.add_argument(
            "--seed", type=int, default=0, help="the same seed gives the same numbers"
        )


def _add_measurement(group: Any, name: str) -> None:
    kind = MEASUREMENTS[name]
    text = f"{kind.meaning} in {kind.unit}" + "; its error is optional" * kind.may_be_exact
    group.add_argument(flag_of(name), nargs="+", metavar="X", help=text)


def _add_star(parser: Parser) -> None:
    group = parser.section("star")
    group.description = (
        "Give its name, or --photometry and --parallax, or --teff and --logg. A measurement is "
        "VALUE ERROR, VALUE+-ERROR or VALUE ERROR_LOW ERROR_HIGH."
    )
    text = "bands, each with its magnitude and error, as G 14.1 0.003 BP 14.0 0.004"
    group.add_argument("--photometry", nargs="+", action="extend", metavar="X", help=text)
    for name in _COMMONEST:
        _add_measurement(group, name)
    text = "DA, non-DA, a spectral type or unknown (default: unknown, or DA with --teff)"
    group.add_argument("--atmosphere", metavar="TYPE", help=text)
    group.add_argument("--name", help="a label for results and plots")
    text = "pick the named star from this table, and ask no archive"
    group.add_argument("--table", dest="star_table", metavar="FILE", help=text)
    _add_archives(parser)

    group = parser.section("more")
    for name in MEASUREMENTS:
        if name not in (*_COMMONEST, "feh"):  # that is the model's too
            _add_measurement(group, name)
    group.add_argument("--position", nargs=2, metavar=("RA", "DEC"), help="in ICRS degrees")
    text = "PMRA PMDEC, or PMRA ERROR PMDEC ERROR, in mas/yr, for --kinematics"
    group.add_argument("--proper-motion", nargs="+", type=float, metavar="X", help=text)
    group.add_argument("--corr", type=float, default=0.0, help="correlation of Teff and log g")
    group.add_argument("--prior-da", type=float, help="prior chance of a hydrogen atmosphere")
    text = "Teff and log g have the correction for cool atmospheres already"
    group.add_argument("--cool-corrected", action="store_true", help=text)
    text = "print the whole summary, as JSON"
    parser.section("results").add_argument("--json", action="store_true", help=text)


def _add_archives(parser: Parser) -> None:
    group = parser.section("archives")
    text = "another address for Gaia, SIMBAD or VizieR; repeatable"
    group.add_argument("--service", action="append", default=[], metavar="NAME=ADDRESS", help=text)
    text = "seconds to wait for each reply (default: 120)"
    group.add_argument("--timeout", type=float, default=120.0, metavar="X", help=text)
    text = "ask again, and do not take the replies that were kept"
    group.add_argument("--refresh", action="store_true", help=text)


def _add_lookup(parser: Parser) -> None:
    text = "names, Gaia identifiers, positions, or files of them"
    parser.add_argument("stars", nargs="+", help=text)
    text = "add each star's co-moving neighbours, grouped for wdjax coeval --group system"
    parser.add_argument("--companions", action="store_true", help=text)
    parser.add_argument("--column", metavar="NAME", help="that of a table which holds the stars")
    parser.add_argument("--gaia-release", help="DR2 or DR3, for bare numbers (default: try both)")
    text = "the year of the positions (default: 2000)"
    parser.add_argument("--epoch", type=float, default=2000.0, help=text)
    parser.add_argument("--quiet", action="store_true", help="print no progress")
    _add_output(parser, "the table; by default a few of its columns are printed")
    _add_archives(parser)


def _add_output(parser: Parser, what: str) -> None:
    group = parser.section("results")
    group.add_argument("-o", "--output", metavar="FILE", help=what)
    group.add_argument("--overwrite", action="store_true", help="replace outputs that exist")


def _add_plot(parser: Parser, kinds: tuple[str, ...] = (), usual: str = "the first") -> None:
    group = parser.section("results")
    group.add_argument("--plot", metavar="FILE", help="save a figure (.png, .pdf, .svg)")
    if kinds:
        group.add_argument("--plot-kind", choices=kinds, help=f"what it shows (default: {usual})")
    group.add_argument("--no-titles", action="store_true", help="leave them out of the figure")


def _add_reading(parser: Parser, needs_table: bool = True) -> None:
    text = "CSV, FITS, VOTable, Parquet, xlsx, LaTeX and more"
    parser.add_argument("table", nargs=None if needs_table else "?", help=text)
    parser.section("running").add_argument("--quiet", action="store_true", help="print no progress")
    text = "say what would be fitted and what passed over, and fit nothing"
    group = parser.section("reading")
    group.add_argument("--dry-run", action="store_true", help=text)
    group.add_argument(
        "--column", action="append", default=[], metavar="ROLE=NAME", help="as teff=T; repeatable"
    )
    text = "a column's unit or system, as e_G=mmag or W1=AB; repeatable"
    group.add_argument("--unit", action="append", default=[], metavar="NAME=UNIT", help=text)
    for roles, kind, text in (
        (SUPPLIED_ERRORS, "error", "for rows with none: a number or a percentage"),
        (FLOORS, "floor", "added in quadrature: a number or a percentage"),
    ):
        for role in roles:
            group.add_argument(flag_of(f"{role}_{kind}"), metavar="X", help=text)
    text = "for rows that do not say (default: unknown for photometry, else DA)"
    group.add_argument("--atmosphere", help=text)
    group.add_argument(
        "--from", dest="use", help="teff, photometry or both (default: teff for rows that have it)"
    )
    group.add_argument("--bands", metavar="G,BP,RP", help="use only these bands")
    group.add_argument("--gaia-release", help="DR2 or DR3 (default: what the table shows, or DR3)")
    group.add_argument("--helium-solution", help="pure or mixed, if the table has both")
    text = "whose gmag, Jmag or F606W they are, such as PS1, LSST, VISTA, UKIRT, WFC3 or ACS"
    group.add_argument("--survey", help=text)
    for name in FOR_EVERY_ROW:
        text = f"{MEASUREMENTS[name].meaning} of every row, in {MEASUREMENTS[name].unit}"
        group.add_argument(flag_of(name), nargs="+", metavar="X", help=text + ", and its error")


def _add_table(parser: Parser) -> None:
    _add_reading(parser)
    _add_output(parser, "the result; its extension sets the format")
    group = parser.section("running")
    group.add_argument("--workers", type=int, help="default: one for each core")
    group.add_argument(
        "--scheduler", metavar="ADDRESS", help="run on this Dask scheduler's workers"
    )
    group.add_argument("--device", default="auto", help="auto, cpu or accelerator")
    group.add_argument("--batch-size", type=int, help="fits at a time on each accelerator")


def _add_grouping(parser: Parser, usual: str = "cluster for over three white dwarfs") -> None:
    group = parser.section("systems")
    text = "the column that names each star's system, or all; one cluster needs none"
    group.add_argument("--group", metavar="COLUMN", help=text)
    text = "what begins or ends each member's columns, as _hot _cool, if a row is a system"
    group.add_argument("--marks", nargs="+", metavar="TEXT", help=text)
    group.add_argument("--selection", help=f"field or cluster (default: {usual})")
    text = "scatter of members' distances in pc (default: 10 in a cluster)"
    group.add_argument("--depth", type=float, help=text)


def _add_learning(parser: Parser) -> None:
    _add_reading(parser)
    _add_output(parser, "the draws as netCDF (.nc), or the summary as a table")
    _add_plot(parser)
    _add_model(parser, "")
    _add_nuts(parser)


def _add_budget(parser: Parser) -> None:
    _add_star(parser)
    _add_reading(parser, needs_table=False)
    _add_model(parser, "", several=COMPARED)
    text = "read a table of systems, and give a row for each companion"
    parser.section("systems").add_argument("--hosts", action="store_true", help=text)
    _add_grouping(parser)
    _add_output(parser, "the result; a table needs it")
    parser.section("running").add_argument("--workers", type=int, help="default: one for each core")
    parser.epilog = (
        "List the models to pool with --ifmr, --cooling and --lifetimes, or leave them out."
    )


def _add_forward(parser: Parser, distance: str) -> None:
    parser.add_argument("--bands", metavar="G,BP,RP", help="give magnitudes in these")
    parser.add_argument("--distance", type=float, help=distance)
    _add_output(parser, "the table, in the format of its extension; by default it is printed")


def _add_prediction(parser: Parser) -> None:
    group = parser.section("star")
    group.description = (
        "Give one of the first three and one of the next. Each takes numbers, or START:STOP:COUNT, "
        "and every combination is given."
    )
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

    def command(name: str, text: str, takes: str = "", **options: Any) -> Parser:
        description = text[0].upper() + text[1:] + "."
        usage = " ".join(filter(None, ["%(prog)s", takes, "[options]"]))
        return commands.add_parser(name, help=text, description=description, usage=usage, **options)

    named = "a name, a Gaia identifier or a position, to look up"
    fit = command("fit", "date one white dwarf", "[star]")
    fit.add_argument("star", nargs="?", help=named)
    _add_star(fit)
    _add_model(fit, "nuts, grid, fast")
    _add_output(fit, "save the draws as netCDF (.nc)")
    _add_plot(fit, ("posteriors", "corner", "tracks", "sed", "cmd"))
    text = "that the errors reach (default: 16 84)"
    fit.section("results").add_argument(
        "--percentiles", type=float, nargs=2, default=(16, 84), metavar=("LOW", "HIGH"), help=text
    )

    catalog = command("catalog", "date every star in a table", "table")
    _add_table(catalog)
    _add_model(catalog, "nuts, grid, fast")
    _add_plot(catalog, ("catalog", "cmd", "ifmrs"))
    text = "keep the draws (.nc or .zarr)"
    catalog.section("results").add_argument("--draws", metavar="FILE", help=text)

    coeval = command("coeval", "date every binary or cluster in a table", "table")
    _add_table(coeval)
    _add_model(coeval, "nuts, grid")
    _add_grouping(coeval)
    text = "in a cluster (default: 0.05)"
    coeval.section("systems").add_argument("--outlier-fraction", type=float, help=text)
    group = coeval.section("results")
    group.add_argument("--members", metavar="FILE", help="also write a table of the members")
    text = "also write a table with a row for each companion, and its white dwarf and age"
    group.add_argument("--hosts", metavar="FILE", help=text)
    _add_plot(
        coeval, ("system", "catalog", "cmd", "ifmrs"), "system for one, and catalog for several"
    )

    text = "learn the initial-final mass relation from many systems"
    population = command("population", text, "table")
    _add_learning(population)
    _add_grouping(population, "cluster, since field needs a complete volume")
    group = population.section("learned")
    group.description = "With --ifmr-scatter. One that is given is held fixed."
    group.add_argument("--knots", nargs="+", metavar="M", help="initial masses of the knots")
    group.add_argument("--final-masses", nargs="+", metavar="M", help="at each knot, or 'free'")
    for name in LEARNED[1:]:
        group.add_argument(flag_of(name), type=float, help=VARIABLES[name].meaning)

    text = "learn the star-formation history from all white dwarfs of a volume"
    sfh = command("sfh", text, "table")
    _add_learning(sfh)
    text = "edges in Gyr (default: 0 2 4 7 10 13.8)"
    sfh.section("learned").add_argument("--bins", nargs="+", metavar="AGE", help=text)
    sfh.section("running").add_argument("--workers", type=int, help="default: one for each core")

    compare = command("compare", "date one white dwarf under several models", "[star]")
    compare.add_argument("star", nargs="?", help=named)
    _add_star(compare)
    _add_model(compare, "grid, nuts, fast", several=COMPARED)
    _add_output(compare, "also write the table")
    compare.epilog = (
        "List several of --ifmr, --cooling or --lifetimes; by default every IFMR is used."
    )

    # A star and a table have some options in common.
    text = "date a star or a table with the models' spread in the errors"
    _add_budget(command("budget", text, "[star or table]", conflict_handler="resolve"))
    _add_prediction(command("predict", "give the Teff, log g and magnitudes of a mass and an age"))
    _add_simulation(command("simulate", "make up stars, pairs or a cluster from a model", "count"))

    text = "ask the archives about stars, and make a table that every fit reads"
    _add_lookup(command("lookup", text, "star [star ...]"))

    table = command("table", "make a LaTeX table of results", "result")
    table.add_argument("--style", default="aastex", help="aastex (default), mnras or aa")
    text = "quantities and other columns (default: the three ages and both masses)"
    table.add_argument("--columns", nargs="+", metavar="NAME", help=text)
    cite = command(
        "cite", "give the references of a result, and a paragraph on its method", "result"
    )
    cite.add_argument("--format", default="bibtex", help="bibtex (default), methods or text")
    text = "count a volume's stars by luminosity or mass, beside its model's"
    counts = command("luminosity", text, "result")
    counts.add_argument("--mass", action="store_true", help="give the mass function")
    counts.add_argument("--bins", nargs="+", metavar="EDGE", help="in M_bol, or in Msun")
    _add_plot(counts)
    for own in (table, cite, counts):
        own.add_argument("result", help="a file that wdjax wrote")
        _add_output(own, "by default it is printed")

    models = command("models", "list the built-in models, with their ranges and sources")
    _add_plot(models)
    text = "replace a figure that exists"
    models.section("results").add_argument("--overwrite", action="store_true", help=text)
    return parser
