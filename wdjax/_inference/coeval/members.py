"""The members that date a system, and their curves and draws at given shared parameters."""

from collections.abc import Callable, Iterable, Sequence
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
from wdjax._model.origins.origin import Origin, Past
from wdjax._model.origins.outlier import Outlier
from wdjax._model.origins.registry import in_usual_order
from wdjax._model.prior import alike
from wdjax._model.priors.nuisance import count_nuisances
from wdjax._numerics.interpolation import Numeric
from wdjax._numerics.proposal import ln_sum
from wdjax._numerics.quadrature import PackedGrid
from wdjax._runtime.batches import each
from wdjax._runtime.programs import on_cpu
from wdjax._runtime.trees import repeated, rows_in

USUAL_DEPTH = 14.0

Indices = Int[np.ndarray, " component"]


@lru_cache(maxsize=32)
def system_arrays(
    model: Model,
    atmosphere: str,
    bands: tuple[str, ...],
    outlier_fraction: float,
    may_stall: bool = True,
) -> ModelArrays:
    """Return a member's tables, with the outliers as one more origin if there are any."""
    arrays = model_arrays(model, atmosphere, bands, may_stall)
    if not outlier_fraction:
        return arrays
    origins = Outlier(outlier_fraction).taking_share_from(jax.device_get(arrays.origins))
    return arrays._replace(origins=on_cpu(in_usual_order(origins)))


class Layer(NamedTuple):
    """A stack of members with their grids, under one atmosphere and origins that share a grid."""

    stars: Screened
    own_parallaxes: Float[np.ndarray, "member 2"]
    extent: Extent
    grids: PackedGrid | None = None

    @classmethod
    def all_of(cls, stars: Screened, own_parallaxes: np.ndarray) -> list["Layer"]:
        """Return the layers of one atmosphere, which hold its origins in their order."""
        everywhere = Extent(USUAL_DEPTH, np.array([0.0, 2.0]), np.array([0.0, 20.0]))
        extent = jax.tree.map(np.array, repeated(everywhere, len(stars.mass)))
        runs = alike(stars.tables.origins, stars.data.photometry is not None)
        tables = (stars.tables._replace(origins=tuple(run)) for run in runs)
        return [cls(stars._replace(tables=own), own_parallaxes, extent) for own in tables]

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


def _numbered(stacks: Iterable[Screened]) -> tuple[Indices, Indices]:
    """Return the index of each component's stack, and of its origin among those of that stack."""
    counts = [len(stars.tables.origins) for stars in stacks]
    return np.repeat(np.arange(len(counts)), counts), np.hstack([np.arange(n) for n in counts])


class Kind(NamedTuple):
    """Members with the same kinds of measurement. A *component* is an atmosphere and an origin."""

    numbers: Int[np.ndarray, " member"]  # their places among the system's white dwarfs
    screened: list[Screened]  # under each atmosphere
    layers: list[Layer]  # those of each atmosphere in turn
    ln_priors: Float[np.ndarray, "member atmosphere"]

    @classmethod
    def of(
        cls,
        numbers: np.ndarray,
        screened: list[Screened],
        own_parallaxes: np.ndarray,
        ln_priors: np.ndarray,
    ) -> "Kind":
        layers = [layer for stars in screened for layer in Layer.all_of(stars, own_parallaxes)]
        return cls(numbers, screened, layers, ln_priors)

    @property
    def data(self) -> tuple[MemberData, ...]:
        """Return the members' data under each atmosphere."""
        own_parallaxes = self.layers[0].own_parallaxes
        return tuple(MemberData(stars.data, own_parallaxes) for stars in self.screened)

    @property
    def components(self) -> tuple[Indices, Indices]:
        """Return the index of each component's atmosphere, and of its origin."""
        return _numbered(self.screened)

    @property
    def in_layers(self) -> tuple[Indices, Indices]:
        """Return the index of each component's layer, and of its origin in that layer."""
        return _numbered(layer.stars for layer in self.layers)

    def of_origins(self, read: Callable[[Origin], Any]) -> np.ndarray:
        """Return something of each component's origin."""
        return np.array([read(one) for stars in self.screened for one in stars.tables.origins])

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
