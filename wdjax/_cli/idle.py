"""Telling the user of an option that was given, and had no effect."""

import sys
from argparse import Namespace
from collections.abc import Mapping
from typing import Any

from wdjax._cli.parser import LEARNED, flag_of


def _idle_for_star(star: Any, fields: Mapping[str, Any]) -> dict[str, str]:
    has_da_spectrum = star.teff and star.logg and star.atmosphere not in ("non-DA", "DC")
    takes_dust = star.photometry and star.extinction is None and fields["dust"]
    rules = [
        (not has_da_spectrum, "correct_3d", "it is for the Teff and log g of a DA"),
        (star.extinction is not None, "dust", "the star has its own extinction"),
        (star.atmosphere == "DA", "helium", "the star is a DA"),
        (star.atmosphere not in (None, "unknown"), "helium_fraction", "the atmosphere is known"),
        (not (takes_dust or fields["kinematics"]), "position", "it is for dust and velocities"),
    ]
    return {name: reason for applies, name, reason in rules if applies}


def warn_of_idle(options: Namespace, attrs: Mapping[str, Any], star: Any = None) -> None:
    """`attrs` are those of the result, and `star` is the one that was fitted, if there is one."""
    from wdjax._inputs.model import recorded_fields
    from wdjax._results.idle import idle_options

    fields = recorded_fields(attrs["model"] if "model" in attrs else attrs["models"][0])
    idle = idle_options(fields, attrs)
    if star is not None:
        idle |= _idle_for_star(star, fields)
    elif "columns_used" in attrs:
        idle.pop("helium", None)  # it also chooses among a table's solutions
    if options.command == "population":  # there an option holds a hyperparameter fixed
        idle = {name: reason for name, reason in idle.items() if name not in LEARNED}
    for name, reason in idle.items():
        if getattr(options, name) is not None:
            print(f"wdjax: warning: {flag_of(name)} has no effect: {reason}.", file=sys.stderr)
