"""From parsed options to the objects and arguments that the fits take."""

from argparse import Namespace
from typing import Any

import wdjax
from wdjax._cli.parser import FLOORS, FOR_EVERY_ROW, LEARNED
from wdjax._inputs.model_options import MODEL_OPTIONS
from wdjax._inputs.options import NutsOptions
from wdjax._schema.measurements import MEASUREMENTS, SUPPLIED_ERRORS

_NO_BANDS = ("mag", "mmag", "ab", "vega", "st", "nan", "inf")  # words that may follow a band's name


def _feh(options: Namespace) -> Any:
    from wdjax._inputs.measurement import number_or_measurement

    return options.feh and number_or_measurement("feh", " ".join(options.feh))


def model_of(options: Namespace, **changes: Any) -> Any:
    fields, feh = {name: getattr(options, name) for name in MODEL_OPTIONS} | changes, _feh(options)
    if isinstance(feh, tuple) and not hasattr(options, "photometry"):
        raise ValueError("--feh takes one number for a table; for errors use --column feh=NAME.")
    fields["feh"] = feh[0] if isinstance(feh, tuple) else feh
    given = {name: value for name, value in fields.items() if value is not None}
    if options.preset is None:
        return wdjax.Model(**given)
    return wdjax.Model.preset(options.preset, **given)


def _photometry(words: list[str] | None) -> dict[str, str] | None:
    bands: dict[str, str] = {}
    for word in " ".join(words or ()).split():
        if bands and (not word[0].isalpha() or word.lower() in _NO_BANDS):
            bands[list(bands)[-1]] += f" {word}"
        elif word in bands:
            raise ValueError(f"--photometry gives {word} twice; give each band once.")
        else:
            bands[word] = ""
    return bands or None


def star_fields(options: Namespace) -> dict[str, Any]:
    """Return the arguments of `Star` that the options give."""
    given = vars(options)
    fields: dict[str, Any] = {name: given[name] and " ".join(given[name]) for name in MEASUREMENTS}
    passed = ("corr", "name", "position", "prior_da", "atmosphere", "cool_corrected")
    fields |= {name: given[name] for name in passed}
    motion = options.proper_motion
    if motion and not options.kinematics:
        raise ValueError(
            "--proper-motion is used only with --kinematics; add that, or leave it out."
        )
    fields["proper_motion"] = (motion[:2], motion[2:]) if len(motion or ()) == 4 else motion
    fields["feh"] = feh if isinstance(feh := _feh(options), tuple) else None
    return fields | {"photometry": _photometry(options.photometry)}


def assignments(flag: str, texts: list[str], form: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for key, _, value in (text.partition("=") for text in texts):
        if not value:
            raise ValueError(f"{flag} {key} needs the form {form}.")
        if found.setdefault(key, value) != value:
            raise ValueError(f"{flag} gives {key} twice; give it once.")
    return found


def reading_options(options: Namespace) -> dict[str, Any]:
    """Return the arguments that say how a table is read."""
    given = vars(options)
    passed = ("atmosphere", "use", "gaia_release", "helium_solution", "survey", "marks")
    found = {name: given[name] for name in passed if name in given}
    found |= {name: given[name] and " ".join(given[name]) for name in FOR_EVERY_ROW}
    return found | {
        "columns": assignments("--column", options.column, "ROLE=NAME, as teff=T"),
        "units": assignments("--unit", options.unit, "NAME=UNIT, as e_G=mmag"),
        "errors": {role: given[f"{role}_error"] for role in SUPPLIED_ERRORS},
        "floors": {role: given[f"{role}_floor"] for role in FLOORS},
        "bands": options.bands and options.bands.split(","),
    }


def nuts_options(options: Namespace) -> dict[str, Any]:
    return {name: getattr(options, name) for name in NutsOptions._fields if hasattr(options, name)}


def fitting_options(options: Namespace) -> dict[str, Any]:
    fitting = {"model": model_of(options), "seed": options.seed}
    return reading_options(options) | nuts_options(options) | fitting


def table_options(options: Namespace) -> dict[str, Any]:
    if not (options.output or getattr(options, "hosts", None)):
        raise ValueError("Name a file for the result with -o, or add --dry-run.")
    passed = ("method", "output", "overwrite", "workers", "scheduler", "device", "batch_size")
    running = {name: getattr(options, name) for name in passed} | {"progress": not options.quiet}
    return fitting_options(options) | running


def population_options(options: Namespace) -> dict[str, Any]:
    """Return the arguments that only `fit_population` has."""
    from wdjax._inputs.hyperparameters import USUAL_KNOTS

    if options.ifmr:
        raise ValueError("--ifmr is what this fit learns; hold knots fixed with --final-masses.")
    return {name: getattr(options, name) for name in (*LEARNED, "group", "depth")} | {
        "selection": options.selection or "cluster",
        "knots": listed("--knots", options.knots) or USUAL_KNOTS,
        "final_masses": listed("--final-masses", options.final_masses),
    }


def listed(flag: str, words: list[str] | None) -> list[float | None] | None:
    """Numbers apart by spaces or commas, with None for "free"."""
    try:
        parts = " ".join(words or ()).replace(",", " ").lower().split()
        return [None if part in ("free", "none") else float(part) for part in parts] or None
    except ValueError:
        raise ValueError(f"{flag} takes numbers, not {' '.join(words or ())}.") from None


def numbers_or_ranges(flag: str, words: list[str]) -> list[float]:
    """Return the numbers, with START:STOP:COUNT as so many even steps."""
    numbers: list[float] = []
    for word in " ".join(words).replace(",", " ").split():
        try:
            if ":" not in word:
                numbers.append(float(word))
                continue
            start, stop, count = word.split(":")
            step = (float(stop) - float(start)) / max(int(count) - 1, 1)
            numbers += [float(start) + k * step for k in range(int(count))]
        except ValueError:
            raise ValueError(f"{flag} takes numbers or START:STOP:COUNT, not {word}.") from None
    return numbers
