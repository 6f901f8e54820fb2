"""The draws of stars that take the same engine: run for each atmosphere, mixed, and retried."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int

from wdjax._inference.convergence import Ladder, has_mixed
from wdjax._inference.mixing import choose, even_levels, mix_in, with_atmosphere
from wdjax._inference.single.digest import Digest, Digested
from wdjax._inference.single.fast import run_cooling, run_fast
from wdjax._inference.single.grid import Sample, grid_draws, run_grid_where_wanted, trimmed
from wdjax._inference.single.nuts import run_nuts
from wdjax._inference.single.screening import Screened
from wdjax._inference.single.weighing import Integrated, Odds
from wdjax._inputs.options import FitOptions
from wdjax._numerics.sampler import CHAINS, Tuning
from wdjax._runtime.batches import each, unreduced
from wdjax._runtime.keys import Seed
from wdjax._runtime.trees import rows_in

# The first runs trust the warp. The second is no longer, since one good run in twenty of 4 x 250
# draws has an R-hat over 1.01 by chance. A long run costs far less than compiling the gradient.
LADDER = Ladder(
    first=[
        Tuning.trusting(1, 1.15),
        Tuning.trusting(1, 1.15),
        Tuning.trusting(2, 1.0),
        Tuning.trusting(5, 1.0),
    ],
    longer=[Tuning(20, 6, 0.78, 0.95), Tuning(50, 8, 0.9, 0.6), Tuning(200, 12, 0.99, 0.1)],
    finer=[Tuning(50, 3, 0.98, 0.15), Tuning(200, 10, 0.99, 0.06), Tuning(200, 12, 0.99, 0.05)],
)
_STRIDE = 617  # shares no factor with any count of draws

Rows = Int[np.ndarray, " star"]
Slots = Bool[np.ndarray, "star chain draw"]


class _Run(NamedTuple):
    """One atmosphere's part in the draws of some stars."""

    atmosphere: int
    engine: str
    places: Rows  # among those stars
    is_taken: Slots
    is_past_taken: Slots


def _as_chains(sample: Sample, shape: tuple[int, int]) -> Sample:
    """Return evenly spread draws as chains, in an order that shows no drift."""
    order = (_STRIDE * np.arange(np.prod(shape)) % np.prod(shape)).reshape(shape)
    return sample._replace(draws=rows_in(sample.draws, (slice(None), 0, order)))


class Drawing(NamedTuple):
    """The stars of a stack that have the same likeliest atmosphere and the same engine.

    Attributes:
        engine: "nuts", "grid", "fast", or "cooling" for stars that get no progenitor.
        main: The index of the likeliest atmosphere.
    """

    options: FitOptions
    numbers: Rows
    screened: list[Screened]
    integrated: list[Integrated]
    odds: Odds
    engine: str
    main: int
    digest: Digest

    @property
    def shape(self) -> tuple[int, int]:
        size = self.options.size
        return (CHAINS, size.per_chain) if self.engine == "nuts" else (1, size.evenly_spread)

    def _seeds(self, rows: Rows, attempt: int) -> Seed:
        return Seed.of(self.options.seed, self.numbers[rows], attempt)

    def _run(self, run: _Run, rows: Rows, attempt: int, tunings: Tuning | None, digest: Any) -> Any:
        rows = rows[run.places]
        stars = self.screened[run.atmosphere]
        data = rows_in(stars.data, rows)
        seeds = self._seeds(rows, attempt)
        count = int(np.prod(self.shape))
        if run.engine in ("fast", "cooling"):
            engine = run_fast if run.engine == "fast" else run_cooling
            guess = rows_in(stars.likelihood, rows)
            return each(engine, stars.tables, data, guess, seeds, reduce=digest, count=count)
        grids = self.integrated[run.atmosphere].grids_of(rows)
        common = stars.tables, data, grids, seeds
        is_wanted = run.is_taken | run.is_past_taken
        is_sparing = len(self.screened) > 1 and self.digest.kept is not None
        if run.engine == "nuts":
            arguments = *common, rows_in(tunings, run.places), is_wanted
            return each(run_nuts, *arguments, reduce=digest, is_sparing=is_sparing)
        if is_sparing:
            return each(run_grid_where_wanted, *common, is_wanted, reduce=digest)
        return grid_draws(*common, count, digest)

    def _runs(self, rows: Rows) -> list[_Run]:
        """Share the draws out between the atmospheres. The first run is the likeliest's."""
        shares = self.odds.shares[rows]
        has_progenitor = np.column_stack([stars.has_progenitor[rows] for stars in self.screened])
        has_progenitor &= (self.engine != "cooling") & (self.odds.ln_evidences[rows] != -np.inf)
        past_shares = shares * has_progenitor * (1 - self.odds.p_undated[rows])
        past_shares[:, self.main] += 1e-100
        levels = even_levels(self.shape)
        chosen = choose(shares[:, None, None], levels)
        chosen_past = choose(past_shares[:, None, None], levels)

        runs = [
            _Run(
                self.main,
                self.engine,
                np.arange(len(rows)),
                chosen == self.main,
                chosen_past == self.main,
            )
        ]
        for k in sorted(set(range(len(self.screened))) - {self.main}):
            is_drawn = ((chosen == k) | (chosen_past == k)).any(axis=(1, 2))
            for engine, applies in ((self.engine, has_progenitor), ("cooling", ~has_progenitor)):
                if len(places := np.flatnonzero(is_drawn & applies[:, k])):
                    runs.append(
                        _Run(k, engine, places, chosen[places] == k, chosen_past[places] == k)
                    )
        return runs

    def _mixed(self, rows: Rows, runs: list[_Run], samples: list[Sample]) -> Sample:
        mixed = samples[0]
        draws = with_atmosphere(mixed.draws, self.main)
        sampler = jax.tree.map(np.array, mixed.sampler)
        for run, sample in zip(runs[1:], samples[1:], strict=True):
            if self.engine == "nuts" and sample.sampler is None:
                sample = _as_chains(sample, self.shape)
            others = with_atmosphere(sample.draws, run.atmosphere)
            draws = mix_in(draws, others, run.places, run.is_taken, run.is_past_taken)
            if sample.sampler is not None:
                has_diverged = sampler.diverging[run.places] | sample.sampler.diverging
                for statistic, other in zip(sampler, sample.sampler, strict=True):
                    statistic[run.places] = np.where(run.is_taken, other, statistic[run.places])
                sampler.diverging[run.places] = has_diverged
        p_undated = mixed.p_undated
        if p_undated is not None:
            p_undated = (self.odds.shares[rows] * self.odds.p_undated[rows]).sum(axis=1)
        return mixed._replace(draws=draws, sampler=sampler, p_undated=p_undated)

    def _attempt(self, rows: Rows, attempt: int = 0, tunings: Tuning | None = None) -> Digested:
        if len(self.screened) == 1:  # then the digest can be made where the draws are
            everywhere = np.ones((len(rows), *self.shape), bool)
            run = _Run(self.main, self.engine, np.arange(len(rows)), everywhere, everywhere)
            return self._run(run, rows, attempt, tunings, self.digest)
        runs = self._runs(rows)
        first_digest = unreduced if self.digest.kept is None else trimmed
        samples = [self._run(run, rows, attempt, tunings, first_digest) for run in runs]
        return self.digest(self._mixed(rows, runs, samples))

    def has_converged(self, digested: Digested) -> Bool[np.ndarray, " star"]:
        is_mixed = has_mixed(digested.r_hat, digested.ess, self.options.size.least_ess)
        return is_mixed & (digested.divergences == 0)

    def draw(self, rows: Rows) -> Digested:
        """Return the digest of these rows' draws. NUTS tries again where it has not converged."""
        if self.engine != "nuts":
            return self._attempt(rows)
        retries = LADDER.retries(len(rows))
        for attempt in retries:
            latest = self._attempt(rows[attempt.rows], attempt.number, attempt.tunings)
            retries.record(self.has_converged(latest), latest.divergences > 0)
            if len(attempt.rows) == len(rows):
                digested = latest
                continue
            digested = jax.tree.map(lambda values: np.require(values, None, "W"), digested)
            for whole, part in zip(jax.tree.leaves(digested), jax.tree.leaves(latest), strict=True):
                whole[attempt.rows] = part
        return digested
