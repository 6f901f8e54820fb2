"""The commands that run the model forwards."""

from argparse import Namespace
from collections.abc import Callable
from typing import Any

import wdjax
from wdjax._cli import printing
from wdjax._cli.idle import warn_of_idle
from wdjax._cli.options import model_of, numbers_or_ranges
from wdjax._cli.outputs import holding_table
from wdjax._cli.parser import SIMULATED_ERRORS, SIZES, TIMES


def _deliver(options: Namespace, make: Callable[..., Any], **arguments: Any) -> None:
    from wdjax._io.writing import write_table

    with holding_table(options) as output:
        shared = {name: getattr(options, name) for name in ("atmosphere", "bands", "distance")}
        table = make(model=model_of(options), **shared, **arguments)
        warn_of_idle(options, table.meta)
        if output:
            write_table(table, output)
        else:
            printing.whole_table(table)


def predict(options: Namespace) -> None:
    given: dict[str, Any] = {}
    for name in (name for name in (*SIZES, *TIMES) if getattr(options, name)):
        numbers = numbers_or_ranges(f"--{name.replace('_', '-')}", getattr(options, name))
        given[name] = [[number] for number in numbers] if name in SIZES else numbers
    _deliver(
        options, wdjax.predict, extinction=options.extinction, position=options.position, **given
    )


def simulate(options: Namespace) -> None:
    given = {
        name: getattr(options, name) for name in ("count", "seed", "kind", "total_age", "limit")
    }
    errors = {role: getattr(options, f"{role}_error") for role in SIMULATED_ERRORS}
    _deliver(options, wdjax.simulate, errors=errors, **given)
