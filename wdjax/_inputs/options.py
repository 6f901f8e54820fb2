"""The options of a fit, checked."""

from typing import Any, NamedTuple

import numpy as np

from wdjax._inputs.measurement import Measurement, number
from wdjax._inputs.model import FREE_IFMR, Model, checked_model
from wdjax._schema.measurements import Kind
from wdjax._schema.registry import look_up
from wdjax._schema.variables import QUANTITIES

METHODS = ("nuts", "grid", "fast")
COEVAL_METHODS = ("nuts", "grid")
_FEWEST = {"num_samples": 20, "num_warmup": 0, "num_chains": 1}
CLUSTER_DEPTH = 10.0  # pc
LARGEST_FIELD_SYSTEM = 3  # white dwarfs; more are a cluster, unless the user says otherwise


class SampleSize(NamedTuple):
    """How many draws a fit makes, and what it asks of them."""

    per_chain: int
    least_ess: float
    watched: tuple[str, ...]
    evenly_spread: int  # draws of the grid and the fast method


FULL = SampleSize(500, 1000, (*QUANTITIES, "delta_m", "teff", "logg"), 4000)
CATALOG = SampleSize(250, 400, QUANTITIES, 1000)


class NutsOptions(NamedTuple):
    """The settings of NUTS's first attempt, under NumPyro's names."""

    num_samples: int  # of each chain
    num_warmup: int
    num_chains: int = 4
    target_accept_prob: float = 0.8


class FitOptions(NamedTuple):
    model: Model
    method: str
    seed: int
    size: SampleSize = FULL
    bands: tuple[str, ...] = ()  # of all the stars, so that they share compiled code
    given_nuts: tuple[tuple[str, Any], ...] = ()  # those of `NutsOptions` that the user gave

    @property
    def nuts(self) -> NutsOptions:
        usual = NutsOptions(self.size.per_chain, self.size.per_chain // 10)
        return usual._replace(**dict(self.given_nuts))


def _checked_nuts(name: str, given: Any) -> int | float:
    if name == "target_accept_prob":
        return number(name, given, Kind("", 0.1, 0.999))
    return whole_number(name, given, _FEWEST[name])


def checked_options(
    model: Any, method: Any, seed: Any, methods: tuple = METHODS, **nuts: Any
) -> FitOptions:
    """Check the options of any fit. `nuts` are those of `NutsOptions`, with None for the usual."""
    model, method = checked_model(model), choice("method", method, methods)
    if method == "fast" and model.ifmr == FREE_IFMR:
        raise ValueError('The fast method needs an IFMR; for ifmr="free" use NUTS or the grid.')
    given = {name: _checked_nuts(name, value) for name, value in nuts.items() if value is not None}
    if given and method != "nuts":
        name = next(iter(given))
        raise ValueError(
            f"--{name.replace('_', '-')} ({name}=) applies to NUTS, and the method is {method}; "
            "leave it out."
        )
    return FitOptions(model, method, whole_number("seed", seed, 0), given_nuts=tuple(given.items()))


class Grouping(NamedTuple):
    """How the members of one system belong together."""

    selection: str
    outlier_fraction: float | None
    depth: float  # pc: how far members' distances scatter about the system's
    covariance: Any = None
    parallax: Measurement | None = None  # of the system itself


class GroupingOptions(NamedTuple):
    """What the user said of that. None leaves it to each system's size."""

    selection: str | None
    outlier_fraction: float | None
    depth: float | None
    has_photometry: bool
    parallax: Measurement | None = None

    def for_system(self, dwarfs: int) -> Grouping:
        """Return the grouping of a system that has so many white dwarfs."""
        selection = self.selection or ("cluster" if dwarfs > LARGEST_FIELD_SYSTEM else "field")
        is_cluster = selection == "cluster"
        usual_depth = CLUSTER_DEPTH if is_cluster and self.has_photometry else 0.0
        return Grouping(
            selection,
            self.outlier_fraction if is_cluster else None,
            usual_depth if self.depth is None else self.depth,
            parallax=self.parallax,
        )

    def depth_in_population(self, dwarfs: int) -> float:
        """Return a system's depth. There a pair may have the `cluster` selection, and has none."""
        by_size = self._replace(selection=None) if self.selection == "cluster" else self
        return by_size.for_system(dwarfs).depth


def checked_selection(given: Any) -> str | None:
    return None if given is None else choice("selection", given, ("field", "cluster"))


def checked_grouping(
    selection: Any, share: Any, depth: Any, has_photometry: bool, most_dwarfs: int
) -> GroupingOptions:
    """Check the options for systems, of which the largest has `most_dwarfs` white dwarfs."""
    share = None if share is None else number("outlier_fraction", share, Kind("", 0.0, 0.5))
    depth = None if depth is None else number("depth", depth, Kind("pc", 0.0, 1e3))
    options = GroupingOptions(checked_selection(selection), share, depth, has_photometry)
    if share and options.for_system(most_dwarfs).selection != "cluster":
        raise ValueError(
            "outlier_fraction applies to members of a cluster; set selection='cluster'."
        )
    if depth and not has_photometry:
        raise ValueError("depth applies to stars with photometry, and none has any; leave it out.")
    return options


def checked_placement(
    workers: Any, device: Any, batch_size: Any
) -> tuple[int | None, str, int | None]:
    device = choice("device", device, ("auto", "cpu", "accelerator"))
    if device == "cpu" and batch_size is not None:
        raise ValueError(
            "--batch-size (batch_size=) is for an accelerator, and the device is cpu; leave it out."
        )
    return (
        None if workers is None else whole_number("workers", workers, 1),
        device,
        None if batch_size is None else whole_number("batch_size", batch_size, 1),
    )


def choice(what: str, given: Any, choices: tuple[str, ...]) -> str:
    return look_up(what, given, {name: name for name in choices})


def whole_number(what: str, given: Any, least: int) -> int:
    if (
        isinstance(given, bool)
        or not isinstance(given, int | np.integer)
        or not least <= given < 2**63
    ):
        raise ValueError(f"{what} = {given!r} must be a whole number from {least} to 2**63 - 1.")
    return int(given)


def checked_percentiles(given: Any) -> tuple[float, float]:
    """The lower and the upper percentile; a 50 between them is allowed."""
    levels = [number("percentiles", level, Kind("", 0.0, 100.0)) for level in np.ravel(given)]
    if len(levels) == 3 and levels[1] == 50:
        del levels[1]
    if len(levels) != 2 or not levels[0] < 50 < levels[1]:
        raise ValueError(f"percentiles = {given!r} must be one below 50 and one above, as (5, 95).")
    return levels[0], levels[1]
