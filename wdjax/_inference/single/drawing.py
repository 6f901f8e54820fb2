"""The draws of stars that take the same engine: made for each source, mixed, and retried."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from wdjax._inference.convergence import Attempt, Retries, has_mixed
from wdjax._inference.single.digest import Digest, Digested
from wdjax._inference.single.fast import run_cooling, run_fast
from wdjax._inference.single.grid_draws import grid_pool, run_grid
from wdjax._inference.single.mixture import Claim, InBlocks, InWhole, Portion, mixed, runs_of
from wdjax._inference.single.nuts import Weighed, nuts_pool
from wdjax._inference.single.pools import Pool
from wdjax._inference.single.sample import Sample, only_chain
from wdjax._inference.single.screening import Screened
from wdjax._inference.single.weighing import Integrated, Odds
from wdjax._inputs.options import FitOptions
from wdjax._inputs.user_tables import ATMOSPHERES
from wdjax._model.prior import MOST_UNDATED
from wdjax._numerics.proposal import shares_of
from wdjax._runtime.batches import at_once, each_held, fits_at_a_time
from wdjax._runtime.held import fetched
from wdjax._runtime.keys import Seed
from wdjax._runtime.trees import joined, rows_in, stacked

_STRIDE = 617  # a prime, which takes evenly spread draws in an order that shows no drift

Rows = Int[np.ndarray, " star"]
Counts = Int[np.ndarray, "star source chain"]
BySource = Float[np.ndarray, "star source"]


class _Sources(NamedTuple):
    """The sources of one pool. NUTS has one for each component, and the other engines one."""

    atmosphere: int
    engine: str
    shares: BySource
    past_shares: BySource  # of the progenitor's draws


def _digested(_: None, sample: Sample, *, digest: Digest) -> tuple[Digested, Any]:
    """Return the digest, and for NUTS the mean of the steps to a move."""
    steps = None if sample.sampler is None else sample.sampler.n_steps.mean(axis=(1, 2))
    return digest(sample), steps


def _survivors(samples: Sample) -> Any:
    return samples.survivors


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

    def _whole(self, atmosphere: int, engine: str, rows: Rows, reduce: Any) -> Any:
        """Make a whole sample of each row by any engine but NUTS, and hold its reduction."""
        stars = self.screened[atmosphere]
        if engine == "grid":
            guides = self.integrated[atmosphere].grids_of(rows)
        else:
            guides = rows_in(stars.likelihood, rows)
        run = {"grid": run_grid, "fast": run_fast, "cooling": run_cooling}[engine]
        arguments = rows_in(stars.data, rows), guides, self._seeds(rows)
        count = self.options.size.evenly_spread if self.engine == "nuts" else self.shape[1]
        return each_held(run, stars.tables, *arguments, reduce=reduce, count=count)  # type: ignore[arg-type]

    def _undated(self, rows: Rows) -> dict[str, Float[np.ndarray, " star"]] | None:
        """Return the probability of each undated origin, whatever the atmosphere."""
        if not self.odds.undated or self.engine in ("fast", "cooling"):
            return None
        odds = rows_in(self.odds, rows)
        return {name: (odds.shares * chances).sum(axis=1) for name, chances in odds.undated.items()}

    def _sources(self, rows: Rows) -> list[_Sources]:
        """Return the sources, with those that give a progenitor first."""
        sources = []
        without_progenitor = []
        for k, stars in enumerate(self.screened):
            shares = self.odds.shares[rows, k, None]
            is_dated = stars.has_progenitor[rows] & (self.odds.ln_evidences[rows, k] != -np.inf)
            is_dated = is_dated[:, None] & (self.engine != "cooling")
            if self.engine != "nuts":
                past = shares * is_dated * (1 - self.odds.p_undated[rows, k, None])
                sources.append(_Sources(k, self.engine, shares * is_dated, past))
            elif (weighed := self.weighed[k]) is not None:
                is_dated &= np.isfinite(weighed.ln_evidences[rows]).any(axis=1, keepdims=True)
                ln_evidences = np.where(is_dated, weighed.ln_evidences[rows], 0)
                by_component = shares_of(ln_evidences) * shares * is_dated
                sources.append(_Sources(k, "nuts", by_component, by_component * weighed.are_dated))
            without_progenitor.append(_Sources(k, "cooling", shares * ~is_dated, 0 * shares))
        return sources + without_progenitor

    def _claims(self, rows: Rows, sources: list[_Sources]) -> list[Claim]:
        """Share the places of each star's sample out among the pools."""
        shares = np.hstack([pool.shares for pool in sources])
        past_shares = np.hstack([pool.past_shares for pool in sources])
        widths = [pool.shares.shape[1] for pool in sources]
        # Where no progenitor is reported, any draw of the same engine will do for it.
        is_masked = ~(past_shares.sum(axis=1) > 0)
        if (undated := self._undated(rows)) and not self.options.model.force_total_age:
            is_masked |= sum(undated.values()) > MOST_UNDATED
        is_same_engine = np.repeat([pool.engine == self.engine for pool in sources], widths)
        past_shares[is_masked] = (shares * is_same_engine)[is_masked]
        edges = np.cumsum(widths)[:-1]
        present = np.split(runs_of(shares, self.shape), edges, axis=1)
        past = np.split(runs_of(past_shares, self.shape), edges, axis=1)
        return list(map(Claim, present, past))

    def _nuts_pool(self, atmosphere: int, rows: Rows, counts: Counts, attempt: Attempt) -> Pool:
        weighed = self.weighed[atmosphere]
        assert weighed is not None
        stars, components = np.nonzero(counts.sum(axis=2))
        by_component = stacked(
            self._seeds(rows, attempt.number, atmosphere, component)
            for component in range(counts.shape[1])
        )
        seeds = rows_in(by_component, (components, stars))
        tunings = rows_in(attempt.tunings, stars)
        wanted = counts[stars, components]
        return nuts_pool(weighed, rows[stars], components, wanted, seeds, tunings)

    def _pool(
        self, sources: _Sources, rows: Rows, counts: Counts, attempt: Attempt | None
    ) -> tuple[Pool, InBlocks | InWhole]:
        """Make the draws that these sources owe, and say where each star's lie among them."""
        totals = counts.sum(axis=2)
        if sources.engine == "nuts":
            assert attempt is not None
            pool = self._nuts_pool(sources.atmosphere, rows, counts, attempt)
            return pool, InBlocks.for_counts(totals)
        is_drawn = totals[:, 0] > 0
        drawn = rows[is_drawn]
        if sources.engine == "grid":
            stars = self.screened[sources.atmosphere]
            grids = self.integrated[sources.atmosphere].grids_of(drawn)
            arguments = rows_in(stars.data, drawn), grids, self._seeds(drawn)
            pool = grid_pool(stars.tables, *arguments, totals[is_drawn, 0])
            return pool, InBlocks.for_counts(totals)
        pool = Pool(self._whole(sources.atmosphere, sources.engine, drawn, only_chain))
        stride = np.full(len(rows), _STRIDE if self.engine == "nuts" else 1)
        return pool, InWhole(is_drawn.cumsum() - 1, stride)

    def _mixed(self, rows: Rows, attempt: Attempt | None) -> Sample:
        """Return draws that are each taken from one source, in proportion to their shares."""
        all_sources = self._sources(rows)
        pools = []
        portions = []
        for sources, claim in zip(all_sources, self._claims(rows, all_sources), strict=True):
            counts = claim.counts(self.shape)
            if not counts.any():
                continue
            pool, layout = self._pool(sources, rows, counts, attempt)
            is_da = np.full(len(rows), float(ATMOSPHERES[sources.atmosphere] == "DA"))
            pools.append(pool)
            portions.append(Portion(claim, layout, is_da if len(self.screened) > 1 else None))

        draws, stats = at_once(mixed, pools, portions, shape=self.shape)
        survivors = None
        if self.engine == "fast":
            survivors = self._whole(self.main, "fast", rows, _survivors)
        return Sample(draws, stats, self._undated(rows), survivors)

    def _digest_of_mixture(
        self, rows: Rows, attempt: Attempt | None = None
    ) -> tuple[Digested, Any]:
        """Return what `_digested` does, with only some of the stars' draws in memory at once."""
        parts = []
        for start in range(0, len(rows), fits_at_a_time()):
            some = slice(start, start + fits_at_a_time())
            their_attempt = attempt and attempt._replace(tunings=rows_in(attempt.tunings, some))
            sample = self._mixed(rows[some], their_attempt)
            parts.append(fetched(at_once(_digested, None, sample, digest=self.digest)))
        return joined(parts)

    def has_converged(self, digested: Digested) -> Bool[np.ndarray, " star"]:
        least_ess = self.options.size.least_ess
        is_mixed = has_mixed(digested.r_hat, digested.ess, least_ess, int(np.prod(self.shape)))
        return is_mixed & (digested.divergences == 0)

    def _sampled(self, rows: Rows) -> Digested:
        retries = Retries(self.options.nuts, len(rows))
        digested = None
        for attempt in retries:
            latest, steps = self._digest_of_mixture(rows[attempt.rows], attempt)
            latest = latest._replace(retries=np.full(len(attempt.rows), attempt.number))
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
            return self._digest_of_mixture(rows)[0]
        # With one source there is nothing to mix.
        return fetched(self._whole(self.main, self.engine, rows, self.digest))
