"""The members that date a system, and their curves and draws at given shared parameters."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from wdjax._inference.coeval.curves import (
    POINTS,
    Extent,
    Points,
    age_curve,
    likelihood_grid,
    member_points,
)
from wdjax._inference.single.screening import Screened
from wdjax._inputs.model import Model
from wdjax._model.arrays import model_arrays
from wdjax._model.coeval import MemberData, Setting, Shared
from wdjax._model.data import ModelArrays
from wdjax._model.origins.origin import Past
from wdjax._model.origins.outlier import Outlier
from wdjax._model.priors.nuisance import count_nuisances
from wdjax._numerics.interpolation import Numeric
from wdjax._numerics.proposal import ln_sum
from wdjax._numerics.quadrature import PackedGrid
from wdjax._runtime.batches import each
from wdjax._runtime.programs import on_cpu
from wdjax._runtime.trees import repeated, rows_in

USUAL_DEPTH = 14.0


@lru_cache(maxsize=32)
def system_arrays(
    model: Model, atmosphere: str, bands: tuple[str, ...], outlier_fraction: float
) -> ModelArrays:
    """Return a member's tables, with the outliers as a last origin if there are any."""
    arrays = model_arrays(model, atmosphere, bands)
    if not outlier_fraction:
        return arrays
    origins = Outlier(outlier_fraction).taking_share_from(jax.device_get(arrays.origins))
    return arrays._replace(origins=on_cpu(tuple(origins)))


class Layer(NamedTuple):
    """A stack of members under one atmosphere, with their grids."""

    stars: Screened
    own_parallaxes: Float[np.ndarray, "member 2"]
    extent: Extent
    grids: PackedGrid | None = None

    @classmethod
    def of(cls, stars: Screened, own_parallaxes: np.ndarray) -> "Layer":
        everywhere = Extent(USUAL_DEPTH, np.array([0.0, 2.0]), np.array([0.0, 20.0]))
        return cls(
            stars, own_parallaxes, jax.tree.map(np.array, repeated(everywhere, len(stars.mass)))
        )

    @property
    def data(self) -> MemberData:
        return MemberData(self.stars.data, self.own_parallaxes)

    def with_grids(self) -> "Layer":
        grids = each(
            likelihood_grid, self.stars.tables, self.stars.data, self.extent, self.stars.likelihood
        )
        return self._replace(grids=grids)

    def _in_calls(self, engine: Callable, setting: Setting, shared: Shared, *by_point: Any) -> Any:
        """Call the engine for any number of points. `by_point` has axes of (member, point)."""
        members = len(self.own_parallaxes)
        total = len(shared.total_age)
        results = []
        for start in range(0, total, POINTS):
            rows = np.minimum(np.arange(start, start + POINTS), total - 1)
            common = repeated((setting, rows_in(shared, rows)), members)
            count = np.full(members, min(POINTS, total - start))
            rest = rows_in(by_point, (slice(None), rows))
            results.append(
                each(engine, self.stars.tables, self.data, self.grids, *common, *rest, count)
            )
        return jax.tree.map(lambda *parts: np.concatenate(parts, axis=1)[:, :total], *results)

    def curves(self, setting: Setting, shared: Shared) -> Float[np.ndarray, "member point origin"]:
        return self._in_calls(age_curve, setting, shared)

    def points(
        self,
        setting: Setting,
        shared: Shared,
        origins: Int[np.ndarray, "member point draw"],
        quantiles: Float[np.ndarray, "member point draw 2"],
    ) -> Points:
        return self._in_calls(member_points, setting, shared, origins, quantiles)


class Kind(NamedTuple):
    """Members with the same kinds of measurement. A *component* is an atmosphere and an origin."""

    numbers: Int[np.ndarray, " member"]  # their places among the system's white dwarfs
    layers: list[Layer]
    ln_priors: Float[np.ndarray, "member atmosphere"]

    @property
    def components(self) -> tuple[Int[np.ndarray, " component"], Int[np.ndarray, " component"]]:
        """Return the index of each component's atmosphere, and of its origin."""
        counts = [len(layer.stars.tables.origins) for layer in self.layers]
        return np.repeat(np.arange(len(counts)), counts), np.hstack([np.arange(n) for n in counts])

    def where(self, condition: Callable[[Any], bool]) -> np.ndarray:
        """Return whether each component's origin meets the condition."""
        return np.array(
            [condition(own) for layer in self.layers for own in layer.stars.tables.origins]
        )

    def with_grids(self) -> "Kind":
        return self._replace(layers=[own.with_grids() for own in self.layers])

    def curves(
        self, setting: Setting, shared: Shared
    ) -> Float[np.ndarray, "member point component"]:
        by_layer = [layer.curves(setting, shared) for layer in self.layers]
        return np.concatenate(by_layer, axis=-1) + self.ln_priors[:, None, self.components[0]]


class Placement(NamedTuple):
    """Where the members of one kind lie in each draw of their system."""

    on_tracks: Float[Numeric, "member chain draw 2"]  # mass and ln Teff
    components: Int[Numeric, "member chain draw"]
    chances: Float[Numeric, "member component"]  # the posterior probability of each
    past: Past  # as NUTS sampled it; NaN leaves it to be drawn


def count_shared(kinds: Sequence[Kind], setting: Setting) -> int:
    """Return how many parameters the members share besides their age."""
    stars = kinds[0].layers[0].stars
    sightline = 0 if setting.sightline is None else setting.sightline.dimensions
    return count_nuisances(stars.tables, stars.data) + sightline


def ln_joint(curves: Sequence[Float[np.ndarray, "member point component"]]) -> np.ndarray:
    """Return ln of the product of all members' curves, by point."""
    return np.sum([ln_sum(kind).sum(axis=0) for kind in curves], axis=0)
