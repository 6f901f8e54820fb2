"""A population's integrals over total age, each by the knots of the distribution of ages."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr

from wdjax._inputs.model import Model
from wdjax._model.arrays import origins_in, prior_arrays
from wdjax._model.origins.alone import Alone
from wdjax._model.origins.merger import Merger, delay_share
from wdjax._model.origins.origin import SHARE_MASSES
from wdjax._model.origins.stalled import StalledAlone, StalledMerger
from wdjax._model.origins.stripped import Stripped
from wdjax._model.origins.unresolved import Unresolved
from wdjax._model.priors.learned_sfh import age_knots, knot_shares
from wdjax._model.weights.table import MODEL_NODES, tabulate
from wdjax._model.weights.weight import Weight
from wdjax._numerics.interpolation import Numeric

_STEPS = 768
_EPOCHS = 48
_FIRST_DEATH = 0.004  # Gyr
_KNOWN = (Alone, Merger, StalledAlone, StalledMerger, Stripped, Unresolved)


class Shares(NamedTuple):
    """The share of each origin. A population has cheap forms of these, and of no other."""

    merged: Float[np.ndarray, " mass"]  # of the dated stars, at `SHARE_MASSES`
    stalled: Float[np.ndarray, " mass"]  # the same
    stripped: float
    unresolved: float

    @classmethod
    def of(cls, model: Model) -> "Shares":
        shares: dict[type, Numeric] = dict.fromkeys(_KNOWN, 0.0)
        for origin in origins_in(model):
            if type(origin) not in shares:
                name = origin.option or type(origin).__name__
                raise ValueError(f"A population cannot be fitted with {name}; leave it out.")
            shares[type(origin)] = origin.share
        merged = shares[Merger] + shares[StalledMerger]
        stalled = shares[StalledAlone] + shares[StalledMerger]
        dated = np.zeros(len(SHARE_MASSES)) + shares[Alone] + shares[StalledAlone] + merged
        return cls(merged / dated, stalled / dated, shares[Stripped], shares[Unresolved])

    @property
    def undated(self) -> float:
        return self.stripped + self.unresolved


class Births:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.knots = age_knots(model)
        self.shares = Shares.of(model)

        self.table = prior_arrays(model).births
        first, last = np.cbrt([max(self.table.low, _FIRST_DEATH), self.table.high])
        self.edges = np.linspace(first, last, _STEPS + 1) ** 3
        self.ages = (self.edges[1:] + self.edges[:-1]) / 2
        rates = np.diff(self.edges) * np.exp(self.table.on_host(self.ages))
        self.in_steps = rates[:, None] * knot_shares(self.knots, self.ages)

    def merger_share(self, mass: Numeric) -> Numeric:
        return np.interp(mass, SHARE_MASSES, self.shares.merged)

    def between(self, edges: np.ndarray, in_steps: np.ndarray | None = None) -> np.ndarray:
        """The births between successive edges."""
        in_steps = self.in_steps if in_steps is None else in_steps
        running = np.vstack([0 * self.knots, in_steps.cumsum(axis=0)])
        return np.diff([np.interp(edges, self.edges, own) for own in running.T]).T.clip(0)

    @property
    def epochs(self) -> tuple[np.ndarray, np.ndarray]:
        """Wider steps: their middles, and the births in each."""
        edges = self.edges[:: _STEPS // _EPOCHS]
        return (edges[1:] + edges[:-1]) / 2, self.between(edges)

    @cached_property
    def _delayed(self) -> np.ndarray:
        """The chance that a merger of each step (first axis) seems to be of each other."""
        return -np.diff(delay_share(self.ages[:, None] - self.edges, self.model.max_age))

    @cached_property
    def _apparent_if_merged(self) -> np.ndarray:
        return self._delayed.T @ self.in_steps

    def apparent(self, mass: float) -> np.ndarray:
        """Return `in_steps` by lifetime plus cooling age, for stars of this final mass."""
        if not (fraction := self.merger_share(mass)):
            return self.in_steps
        return self.in_steps + fraction * (self._apparent_if_merged - self.in_steps)

    def times(self, weight: Weight) -> np.ndarray:
        """Return all births, each times a weight on its age."""
        table = tabulate([weight], self.table, MODEL_NODES)
        ages = table.ages(MODEL_NODES)
        rates = np.exp(table.on_host(ages))[:, None] * knot_shares(self.knots, ages)
        return np.trapezoid(rates, ages, axis=0)

    def have_cooled(self, ln_cooling_age: Sequence[float], lifetime: float = 0.0) -> np.ndarray:
        """At `ages`: the chance that a cooling age (mean and error) leaves this long a lifetime."""
        mean, error = ln_cooling_age
        return ndtr((np.log(np.maximum(self.ages - lifetime, 1e-9)) - mean) / max(error, 0.01))

    def allow(
        self, mass: float, ln_cooling_age: Sequence[float], lifetimes: Sequence[float]
    ) -> np.ndarray:
        """At `ages`: the chance that a member of some origin can have this cooling age."""
        chance = np.subtract(*(self.have_cooled(ln_cooling_age, own) for own in lifetimes))
        if fraction := self.merger_share(mass):
            chance += fraction * (self._delayed @ chance - chance)
        return chance
