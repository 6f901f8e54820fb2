"""Whether a run of NUTS may be trusted, and the one loop that tries again if it may not."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from wdjax._numerics.diagnostics import diagnose
from wdjax._numerics.interpolation import Numeric
from wdjax._numerics.sampler import SamplerStats, Tuning
from wdjax._runtime.trees import rows_in, stacked
from wdjax._schema.variables import Draws, Fit

MOST_R_HAT = 1.01


def has_mixed(r_hat: Numeric, ess: Numeric, least_ess: float) -> Numeric:
    return (r_hat <= MOST_R_HAT) & (ess >= least_ess)


def judged(
    draws: Draws, stats: SamplerStats, watched: list, least_ess: float, most_divergent: float = 0.0
) -> Fit:
    """Return a fit with the diagnostics of the watched arrays, flagged if they fall short."""
    variables = np.concatenate([np.atleast_3d(values).transpose(2, 0, 1) for values in watched])
    r_hat, ess = diagnose(variables)
    fit = Fit(draws, "nuts", [], float(r_hat.max()), float(ess.min()), int(stats.diverging.sum()))
    if not has_mixed(fit.r_hat, fit.ess, least_ess) or stats.diverging.mean() > most_divergent:
        fit.flags.append("not_converged")
    fit.sampler = stats
    return fit


class Ladder(NamedTuple):
    """The settings of each attempt.

    After the first ones come longer chains, or shorter steps once a run has diverged.
    """

    first: Sequence[Tuning]
    longer: Sequence[Tuning]
    finer: Sequence[Tuning]

    def settings(self, attempt: int, divergent_runs: int) -> Tuning:
        return [*self.first, *(self.finer if divergent_runs else self.longer)][attempt]

    def retries(self, fits: int = 1) -> "Retries":
        return Retries(self.settings, len(self.first) + len(self.longer), fits)


class Attempt(NamedTuple):
    number: int
    rows: Int[np.ndarray, " fit"]  # the fits that have yet to converge
    tunings: Tuning  # with a first axis of those fits

    @property
    def tuning(self) -> Tuning:
        """Return the tuning where there is only one fit."""
        return rows_in(self.tunings, 0)


class Retries:
    """The attempts at some fits. Loop over it, and `record` the outcome of each attempt.

    Args:
        settings: Gives the tuning from the attempt's number and the count of divergent runs.
        most: The greatest number of attempts.
        fits: How many fits there are.
    """

    def __init__(self, settings: Callable[[int, int], Tuning], most: int, fits: int = 1) -> None:
        self.settings = settings
        self.most = most
        self.pending = np.arange(fits)
        self.divergent_runs = np.zeros(fits, int)

    def __iter__(self) -> Iterator[Attempt]:
        for number in range(self.most):
            if not len(self.pending):
                return
            runs = self.divergent_runs[self.pending].tolist()
            tunings = stacked(self.settings(number, count) for count in runs)
            yield Attempt(number, self.pending, tunings)

    def record(self, has_converged: Numeric, has_diverged: Numeric) -> None:
        """Note how each fit of the latest attempt went."""
        self.divergent_runs[self.pending] += has_diverged
        self.pending = self.pending[~np.atleast_1d(has_converged)]
