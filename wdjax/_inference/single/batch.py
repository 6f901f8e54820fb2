"""The steps of `fit_star` for many stars of one kind at once, as arrays.

It gives the same numbers. A star that needs more than the usual steps is left out of the results,
for `fit_star` to fit or to refuse.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from wdjax._inference.convergence import has_mixed
from wdjax._inference.single import screen
from wdjax._inference.single.digest import Digest, Digested
from wdjax._inference.single.fast import run_cooling, run_fast
from wdjax._inference.single.fit import (
    FINER,
    FIRST_TRY,
    LONGER,
    are_enough,
    wants_table,
    without_low_masses,
)
from wdjax._inference.single.flags import degrees_of_freedom, flags_of, three_sigma_chi2
from wdjax._inference.single.grid import run_grid
from wdjax._inference.single.nuts import run_nuts
from wdjax._inference.single.origins import ignores_fractions
from wdjax._inference.single.prepare import PreparedStar, placed
from wdjax._inference.single.tables import arrays_for, prior_volumes
from wdjax._inputs.options import FitOptions
from wdjax._model.data import Observation
from wdjax._model.priors.low_mass import MOST_LOW_MASS
from wdjax._numerics.quadrature import is_empty
from wdjax._numerics.sampler import Tuning
from wdjax._runtime.batches import Loop, Vector, rows_in
from wdjax._runtime.keys import Seed
from wdjax._runtime.programs import Request
from wdjax._schema.variables import Fit


class Fits(NamedTuple):
    rows: np.ndarray
    fit: Fit  # of arrays by star, with no flags; its draws are the three levels of each variable
    flags: list[tuple[str, Any]]  # in order, and where each applies
    draws: Any  # (star, variable, draw), if they are kept


def _some(stars: PreparedStar, rows: np.ndarray) -> PreparedStar:
    own = {name: rows_in(getattr(stars, name), rows) for name in ("data", *stars._fields[-3:])}
    return stars._replace(**own)


class Batch(NamedTuple):
    options: FitOptions
    execute: Loop | Vector
    kept: tuple[str, ...]  # the variables whose draws are wanted
    is_reversed: bool  # so that two threads on a first run compile different engines

    def _each(
        self, engine: Callable, tables: Any, *arguments: Any, digest: Any = None, **static: Any
    ) -> Any:
        stack = Request(engine, tables, arguments, tuple(static.items()))
        blocks = self.execute.each(stack, *filter(None, [digest]))
        return jax.tree.map(lambda *parts: np.concatenate(parts), *blocks)

    def _prepare(self, data: Observation, atmosphere: str) -> PreparedStar:
        """The mass is NaN where a star is off the tracks, or its photometry fits no white dwarf."""
        model, bands = self.options.model, self.options.bands
        model = without_low_masses(model) if self.options.method == "fast" else model
        volumes = prior_volumes(model, atmosphere, None) if self.options.method != "fast" else None
        tables = arrays_for(None, model, atmosphere, bands, wants_table(self.options))
        if volumes and tables.low_mass_fraction is not None:
            data = data._replace(ln_volumes=np.tile(volumes.result(), (len(data.corr), 1)))
        mass = np.zeros(len(data.corr))
        if np.isfinite(data.measured["logg"][0, 1]):
            if model.correct_3d and atmosphere == "DA":
                shifts = self._each(screen.shift_to_3d, tables, data)
                data.measured["teff"][:, 0] += shifts[0]
                data.measured["logg"][:, 0] += shifts[1]
            mass = self._each(screen.measured_point, tables, data).mass
        if bands:
            best = self._each(screen.best_fit, tables, data)
            fits = best.chi2 < three_sigma_chi2(degrees_of_freedom(data))
            mass = np.where(fits & ~np.isnan(mass), best.mass, np.nan)
        return PreparedStar(
            tables, data, None, atmosphere, bands, mass, *placed(mass, model, tables)
        )

    def _run(
        self, engine: Callable, stars: PreparedStar, rows: Any, attempt: int = 0, *tuning: Tuning
    ) -> Digested:
        words = np.tile(Seed.of(self.options.seed, 0, attempt).words, (len(rows), 1))
        words[:, 1], size = rows, self.options.size
        digest = Digest(self.options.model, stars.atmosphere, self.kept)
        count = size.per_chain if tuning else size.evenly_spread
        return self._each(
            engine, stars.model, stars.data, Seed(words), *tuning, digest=digest, count=count
        )

    def _has_converged(self, found: Digested) -> np.ndarray:
        return has_mixed(found.r_hat, found.ess, self.options.size.least_ess) & (
            found.divergences == 0
        )

    def _sample(self, stars: PreparedStar, rows: np.ndarray) -> Digested:
        """Each round gathers the stars that are left into batches of their own."""
        left, has_diverged = np.arange(len(rows)), np.zeros(len(rows), bool)
        for k, (longer, finer) in enumerate(
            zip([FIRST_TRY, *LONGER], [FIRST_TRY, *FINER], strict=True)
        ):
            tuning = Tuning(
                *(np.where(has_diverged[left], b, a) for a, b in zip(longer, finer, strict=True))
            )
            new = self._run(run_nuts, _some(stars, left), rows[left], k, tuning)
            if not k:
                found = new
            for whole, part in zip(*map(jax.tree.leaves, (found, new)), strict=True):
                whole[left] = part
            has_diverged[left] |= new.divergences > 0
            if not len(left := left[~self._has_converged(new) & ~is_empty(new.ln_total)]):
                break
        return found

    def _report(self, stars: PreparedStar, rows: Any, found: Digested, method: str) -> Fits:
        model, has_priors = self.options.model, method != "fast"
        fit = Fit(
            found.measures.levels, method, p_merger=found.p_merger, atmosphere_used=stars.atmosphere
        )
        flags: list[tuple[str, Any]] = [("outside_ifmr", ~stars.has_progenitor)]
        if method == "nuts":
            fit.r_hat, fit.ess, fit.divergences = found.r_hat, found.ess, found.divergences
            flags.append(("not_converged", ~self._has_converged(found)))
        if has_priors:
            fit.ln_evidence = (
                found.ln_total - prior_volumes(model, stars.atmosphere, None).result()[0]
            )
            if model.low_mass_fraction:
                fit.p_low_mass = 0.0 if found.p_low_mass is None else found.p_low_mass
                flags.append(("outside_ifmr", fit.p_low_mass > MOST_LOW_MASS))
        flags.append(("fractions_ignored", ignores_fractions(self.options)))
        if (photometry := stars.data.photometry) is not None:
            fit.chi2, fit.chi2_dof = found.chi2, degrees_of_freedom(stars.data)
            residuals = np.where(photometry.weights > 0, found.residual, np.nan)
            fit.residual = dict(zip(stars.bands, residuals.T, strict=True))
        flags += flags_of(stars, model, found.measures, has_priors).items()
        return Fits(rows, fit, flags, found.draws)

    def fit(self, rows: np.ndarray, atmosphere: str, data: Observation) -> Iterator[Fits]:
        everyone, model = self._prepare(data, atmosphere), self.options.model
        for has_progenitor in (not self.is_reversed, self.is_reversed):
            these = np.flatnonzero(
                (everyone.has_progenitor == has_progenitor) & (everyone.mass > 0)
            )
            if not len(these):
                continue
            stars, method = (
                _some(everyone, these),
                self.options.method if has_progenitor else "fast",
            )
            if method == "nuts":
                found = self._sample(stars, rows[these])
            else:
                engine = (
                    run_grid if method == "grid" else run_fast if has_progenitor else run_cooling
                )
                found = self._run(engine, stars, rows[these])
            is_done = ~is_empty(found.ln_total)
            if has_progenitor and method == "fast":
                is_done = are_enough(stars, model, found.ln_total, found.chi2)
            if stars.bands:  # a poor fit's band is yet to be found
                is_done &= found.measures.least_chi2 <= three_sigma_chi2(
                    degrees_of_freedom(stars.data)
                )
            if len(done := np.flatnonzero(is_done)):
                yield self._report(
                    _some(stars, done), rows[these][done], rows_in(found, done), method
                )
