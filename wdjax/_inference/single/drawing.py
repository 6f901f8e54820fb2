"""The draws of stars that take the same engine: made for each source, mixed, and retried."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from wdjax._inference.convergence import Attempt, Retries, has_mixed
from wdjax._inference.mixing import choose, even_levels
from wdjax._inference.single.digest import Digest, Digested
from wdjax._inference.single.fast import run_cooling, run_fast
from wdjax._inference.single.grid import Sample, grid_pool, run_grid
from wdjax._inference.single.nuts import Weighed, nuts_pool
from wdjax._inference.single.pools import Pool
from wdjax._inference.single.screening import Screened
from wdjax._inference.single.weighing import Integrated, Odds
from wdjax._inputs.options import FitOptions
from wdjax._inputs.user_tables import ATMOSPHERES
from wdjax._model.prior import MOST_UNDATED
from wdjax._numerics.proposal import shares_of
from wdjax._runtime.batches import each, unreduced
from wdjax._runtime.keys import Seed
from wdjax._runtime.trees import joined, rows_in
from wdjax._schema.variables import OF_PROGENITOR, Draws

_STRIDE = 617  # a prime, which takes evenly spread draws in an order that shows no drift

Rows = Int[np.ndarray, " star"]
Slots = Bool[np.ndarray, "star chain draw"]


class _Source(NamedTuple):
    """One run of an engine, from which some of the stars' draws are taken."""

    atmosphere: int
    engine: str
    component: int  # for NUTS; the other engines take them all at once
    shares: Float[np.ndarray, " star"]
    # The progenitor is reported given that the star has one, so its draws have shares of their own.
    past_shares: Float[np.ndarray, " star"]


def _taken(pools: list[Pool], places: np.ndarray, past_places: np.ndarray) -> Draws:
    """Return the draws at these places among those of all the pools."""
    starts = np.cumsum([0, *(len(pool.draws.teff) for pool in pools[:-1])])
    order = np.concatenate([start + pool.order for start, pool in zip(starts, pools, strict=True)])
    present, past = order[places], order[past_places]
    whole = joined([pool.draws for pool in pools])._asdict()
    return Draws(
        **{
            name: values.take(past if name in OF_PROGENITOR else present, axis=0)
            for name, values in whole.items()
            if values is not None
        }
    )


class Drawing(NamedTuple):
    """The stars of a stack that have the same likeliest atmosphere and the same engine.

    Attributes:
        weighed: For NUTS, by atmosphere; None where no star is sampled under it.
        engine: "nuts", "grid", "fast", or "cooling" for stars that get no progenitor.
        main: The index of the likeliest atmosphere.
    """

    options: FitOptions
    numbers: Rows
    screened: list[Screened]
    integrated: list[Integrated]
    weighed: list[Weighed | None]
    odds: Odds
    engine: str
    main: int
    digest: Digest

    @property
    def shape(self) -> tuple[int, int]:
        """Return the chains and their draws. A table's rows all have as many draws."""
        nuts = self.options.nuts
        if self.engine == "nuts":
            return nuts.num_chains, nuts.num_samples
        if self.options.method == "nuts" and self.digest.kept is not None:
            return 1, nuts.num_chains * nuts.num_samples
        return 1, self.options.size.evenly_spread

    def _seeds(self, rows: Rows, *stream: int) -> Seed:
        return Seed.of(self.options.seed, self.numbers[rows], *stream)

    def _whole(self, atmosphere: int, engine: str, rows: Rows, reduce: Any = unreduced) -> Any:
        """Return a whole sample of each row, by one call of any engine but NUTS."""
        stars = self.screened[atmosphere]
        if engine == "grid":
            guides = self.integrated[atmosphere].grids_of(rows)
        else:
            guides = rows_in(stars.likelihood, rows)
        run = {"grid": run_grid, "fast": run_fast, "cooling": run_cooling}[engine]
        arguments = rows_in(stars.data, rows), guides, self._seeds(rows)
        count = self.options.size.evenly_spread if self.engine == "nuts" else self.shape[1]
        return each(run, stars.tables, *arguments, reduce=reduce, count=count)  # type: ignore[arg-type]

    def _undated(self, rows: Rows) -> dict[str, Float[np.ndarray, " star"]] | None:
        """Return the probability of each undated origin, whatever the atmosphere."""
        if not self.odds.undated or self.engine in ("fast", "cooling"):
            return None
        odds = rows_in(self.odds, rows)
        return {name: (odds.shares * chances).sum(axis=1) for name, chances in odds.undated.items()}

    def _sources(self, rows: Rows) -> list[_Source]:
        """Return the sources, with those that give a progenitor first."""
        sources = []
        without_progenitor = []
        for k, stars in enumerate(self.screened):
            shares = self.odds.shares[rows, k]
            is_dated = stars.has_progenitor[rows] & (self.odds.ln_evidences[rows, k] != -np.inf)
            is_dated &= self.engine != "cooling"
            if self.engine != "nuts":
                past = shares * is_dated * (1 - self.odds.p_undated[rows, k])
                sources.append(_Source(k, self.engine, 0, shares * is_dated, past))
            elif (weighed := self.weighed[k]) is not None:
                is_dated &= np.isfinite(weighed.ln_evidences[rows]).any(axis=1)
                ln_evidences = np.where(is_dated[:, None], weighed.ln_evidences[rows], 0)
                for index, share in enumerate(shares_of(ln_evidences).T * shares * is_dated):
                    past = share * weighed.are_dated[index]
                    sources.append(_Source(k, "nuts", index, share, past))
            without_progenitor.append(_Source(k, "cooling", 0, shares * ~is_dated, 0 * shares))
        return sources + without_progenitor

    def _chosen(self, rows: Rows, sources: list[_Source]) -> tuple[np.ndarray, np.ndarray]:
        """Return the source of each draw, and that of its progenitor."""
        shares = np.column_stack([source.shares for source in sources])
        past_shares = np.column_stack([source.past_shares for source in sources])
        # Where no progenitor is reported, any draw of the same engine will do for it.
        is_masked = ~(past_shares.sum(axis=1) > 0)
        if (undated := self._undated(rows)) and not self.options.model.force_total_age:
            is_masked |= sum(undated.values()) > MOST_UNDATED
        is_same_engine = [source.engine == self.engine for source in sources]
        past_shares[is_masked] = (shares * is_same_engine)[is_masked]
        levels = even_levels(self.shape)
        return choose(shares[:, None, None], levels), choose(past_shares[:, None, None], levels)

    def _pool(self, source: _Source, rows: Rows, is_wanted: Slots, attempt: Attempt | None) -> Pool:
        is_drawn = is_wanted.any(axis=(1, 2))
        rows, is_wanted = rows[is_drawn], is_wanted[is_drawn]
        stars = self.screened[source.atmosphere]
        if source.engine == "nuts":
            weighed = self.weighed[source.atmosphere]
            assert attempt is not None and weighed is not None
            seeds = self._seeds(rows, attempt.number, source.atmosphere, source.component)
            tunings = rows_in(attempt.tunings, is_drawn)
            pool = nuts_pool(weighed, rows, source.component, is_wanted.sum(axis=2), seeds, tunings)
        elif source.engine == "grid":
            grids = self.integrated[source.atmosphere].grids_of(rows)
            arguments = rows_in(stars.data, rows), grids, self._seeds(rows)
            pool = grid_pool(stars.tables, *arguments, is_wanted.sum(axis=(1, 2)))
        else:
            draws = self._whole(source.atmosphere, source.engine, rows).draws
            count = draws.teff.shape[2]
            star, slot = np.nonzero(is_wanted.reshape(len(rows), -1))
            slot = slot * _STRIDE % count if self.engine == "nuts" else slot
            flat = jax.tree.map(lambda values: values.reshape(-1, *values.shape[3:]), draws)
            pool = Pool(flat, star * count + slot)
        if len(self.screened) == 1:
            return pool
        is_da = np.full(len(pool.draws.teff), float(ATMOSPHERES[source.atmosphere] == "DA"))
        return pool._replace(draws=pool.draws._replace(is_da=is_da))

    def _mixed(self, rows: Rows, attempt: Attempt | None = None) -> Sample:
        """Return draws that are each taken from one source, in proportion to their shares."""
        sources = self._sources(rows)
        chosen, chosen_past = self._chosen(rows, sources)
        pools = []
        places = np.zeros((2, *chosen.shape), int)
        count = 0
        for k, source in enumerate(sources):
            is_taken = np.array([chosen == k, chosen_past == k])
            is_wanted = is_taken[0] | is_taken[1]
            if is_wanted.any():
                pools.append(self._pool(source, rows, is_wanted, attempt))
                numbers = count + is_wanted.cumsum().reshape(chosen.shape) - 1
                places = np.where(is_taken, numbers, places)
                count += len(pools[-1].order)

        present, past = places
        sample = Sample(_taken(pools, present, past), undated=self._undated(rows))
        if self.engine == "fast":
            survivors = self._whole(self.main, "fast", rows).survivors
            return sample._replace(survivors=survivors)
        if self.engine != "nuts":
            return sample
        whole = joined([pool.sampler for pool in pools if pool.sampler is not None])
        stats = rows_in(whole, np.where(present < len(whole.lp), present, past))
        diverging = stats.diverging | whole.diverging[past]
        return sample._replace(sampler=stats._replace(diverging=diverging))

    def has_converged(self, digested: Digested) -> Bool[np.ndarray, " star"]:
        least_ess = self.options.size.least_ess
        is_mixed = has_mixed(digested.r_hat, digested.ess, least_ess, int(np.prod(self.shape)))
        return is_mixed & (digested.divergences == 0)

    def _sampled(self, rows: Rows) -> Digested:
        retries = Retries(self.options.nuts, len(rows))
        digested = None
        for attempt in retries:
            sample = self._mixed(rows[attempt.rows], attempt)
            assert sample.sampler is not None
            latest = self.digest(sample)._replace(
                retries=np.full(len(attempt.rows), attempt.number)
            )
            steps = np.mean(sample.sampler.n_steps, axis=(1, 2))
            retries.record(self.has_converged(latest), latest.divergences > 0, steps)
            if digested is None:
                digested = jax.tree.map(lambda values: np.require(values, None, "W"), latest)
                continue
            for whole, part in zip(jax.tree.leaves(digested), jax.tree.leaves(latest), strict=True):
                whole[attempt.rows] = part
        assert digested is not None
        return digested

    def draw(self, rows: Rows) -> Digested:
        """Return the digest of these rows' draws. NUTS tries again where it has not converged."""
        if self.engine == "nuts":
            return self._sampled(rows)
        is_whole_sample = self.engine == "grid" and self.digest.kept is None
        if len(self.screened) > 1 or is_whole_sample:
            return self.digest(self._mixed(rows))
        # With one source, the digest can be made on the device that makes the draws.
        return self._whole(self.main, self.engine, rows, self.digest)
