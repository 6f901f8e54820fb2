"""The probability of a system's data, and its odds against unrelated ages."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from wdjax._inference.coeval.age_prior import AgePrior
from wdjax._inference.coeval.grid import Solution
from wdjax._inference.coeval.members import Kind
from wdjax._inference.coeval.system import with_distances
from wdjax._inputs.model import Model
from wdjax._inputs.repeated import distinct_values
from wdjax._inputs.star import Star
from wdjax._model import photometry
from wdjax._model.arrays import model_arrays, progenitor_of
from wdjax._model.data import Photometry
from wdjax._model.likelihood import ln_peak
from wdjax._model.sightline import OwnDistance, Sightline
from wdjax._model.volume import AGES, Volumes, volumes_of
from wdjax._numerics.interpolation import Numeric
from wdjax._numerics.proposal import Proposal, effective_share, ln_sum, normal_lattice
from wdjax._runtime.batches import call, each
from wdjax._runtime.fusing import fused
from wdjax._runtime.trees import repeated, stacked
from wdjax._schema.variables import Fit

_SIGHTS = 128  # points of the lattice over the sightline, and to one call
_DRAWS = 250  # of a member's own fit, which stand for it
_MOST_ROUNDS = 8
_ENOUGH = 0.55


@fused
def _ln_gains(
    is_magnitude: tuple[Numeric],
    data: Photometry,
    own_parallax: Float[Array, "2"],
    in_bands: photometry.InBands,
    sightline: Sightline,
    normals: Float[Array, "sight dimension"],
) -> Float[Array, " sight"]:
    """Return a member's evidence at each sightline over its evidence alone, from its own draws."""
    sums = photometry.sums_of(data, in_bands, *is_magnitude)
    ln_alone = photometry.solve(sums, data).ln_marginal
    place = sightline.place(normals[:, None])
    own = OwnDistance.of(sums, own_parallax, place.dust_shift)
    ln_each = own.ln_likelihood(place.distance, sightline.depth) - ln_alone
    return jax.nn.logsumexp(ln_each, axis=1) - jnp.log(len(ln_alone))


class Unrelated(NamedTuple):
    """The members as stars of unrelated ages, which still share a distance and an extinction."""

    kinds: Sequence[Kind]
    alone: Mapping[int, Fit]  # each member's own fit, by number
    sightline: Sightline | None

    def _gains_of(self, kind: Kind, normals: np.ndarray) -> Float[np.ndarray, "member sight"]:
        layer = kind.layers[0]
        count = len(kind.numbers)
        if layer.stars.data.photometry is None:
            return np.zeros((count, len(normals)))
        fits = [self.alone[number].draws for number in kind.numbers.tolist()]
        some = slice(None, None, fits[0].teff.size // _DRAWS)
        in_bands = stacked(
            photometry.InBands(own.absolute_magnitude[0, some], own.reddening[0, some])
            for own in fits
        )
        common = layer.stars.data.photometry, layer.own_parallaxes, in_bands
        tables = (layer.stars.tables.atmospheres.is_magnitude,)  # type: ignore[union-attr]
        parts = [
            each(_ln_gains, tables, *common, *repeated((self.sightline, part), count))
            for part in np.split(normals, len(normals) // _SIGHTS)
        ]
        return np.hstack(parts)

    def ln_gains(self, normals: Float[np.ndarray, "sight dimension"]) -> list[np.ndarray]:
        return [self._gains_of(kind, normals) for kind in self.kinds]

    def integrate(self, rng: np.random.Generator) -> tuple[float, Proposal]:
        """Return ln of their evidence over the product of their own, and the sightline's normal."""
        if self.sightline is None:
            return 0.0, Proposal.unit(0)
        proposal = Proposal.unit(self.sightline.dimensions)
        for _ in range(_MOST_ROUNDS):
            normals = normal_lattice(_SIGHTS, self.sightline.dimensions, rng)
            sights = proposal.at(normals)
            ln_weights = np.vstack(self.ln_gains(sights)).sum(axis=0)
            ln_weights += self.sightline.ln_prior(sights) - proposal.ln_density(normals)
            proposal = proposal.refitted(normals, ln_weights)
            if effective_share(ln_weights) > _ENOUGH:
                break
        return float(ln_sum(ln_weights) - np.log(_SIGHTS)), proposal


def _ln_together(
    solution: Solution,
    unrelated: Unrelated,
    volumes: Volumes,
    prior: AgePrior,
    outlier_fraction: float,
) -> float:
    """Return ln of the members' evidence under the field prior, over the product of their own."""
    lattice, problem = solution.lattice, solution.problem
    curves = lattice.curves
    if not problem.setting.is_field:
        in_the_field = problem._replace(setting=problem.setting._replace(is_field=np.array(True)))
        curves = in_the_field.curves(lattice.shared)
    ln_ratios = []
    for kind, ln_curves in zip(problem.kinds, curves, strict=True):
        ln_alone = np.array(
            [[unrelated.alone[number].ln_evidence] for number in kind.numbers.tolist()]
        )
        ln_ratios.append(
            ln_sum(ln_curves[..., kind.of_origins(lambda own: own.shares_age)]) - ln_alone
        )
    ln_each = np.vstack(ln_ratios)

    if outlier_fraction:  # an outlier is then a field star of any age
        sights = lattice.shared.normals
        if unrelated.sightline is not None:
            sights = sights[:, -unrelated.sightline.dimensions :]
        ln_count = np.interp(lattice.shared.total_age, prior.births.ages(AGES), volumes.ln_remnants)
        ln_outliers = np.vstack(unrelated.ln_gains(sights)) + ln_count
        ln_each = np.logaddexp(ln_each, np.log(outlier_fraction) + ln_outliers)
    return float(ln_sum(lattice.ln_measure + ln_each.sum(axis=0)) - volumes.ln_system)


def system_evidences(
    solution: Solution,
    unrelated: Unrelated,
    model: Model,
    prior: AgePrior,
    outlier_fraction: float,
    feh: Any,
) -> tuple[float, float]:
    """Return the ln evidence, and ln of the odds for one age before any shared sightline."""
    stars = solution.problem.kinds[0].screened[0]
    members = np.array(float(sum(len(kind.numbers) for kind in solution.problem.kinds)))
    star = progenitor_of(model, feh)
    plain = model_arrays(model, stars.atmosphere)
    volumes = in_the_field = call(volumes_of, plain, star, members, np.array(True))
    if not solution.problem.setting.is_field:
        tables = plain._replace(origins=stars.tables.origins)
        volumes = call(volumes_of, tables, star, members, np.array(False))
    ln_together = _ln_together(solution, unrelated, in_the_field, prior, outlier_fraction)
    ln_evidence = solution.lattice.ln_total - float(volumes.ln_system)
    return ln_evidence, ln_together - prior.ln_independent()


def ln_joint_norm(
    measured: Sequence, fitted: Sequence[Star], depth: float, correlation: Any
) -> float:
    """Return what the members' own constants miss.

    Each member's has a pooled parallax in place of its own, and only its own `corr`.
    """
    own = [member.parallax for member in with_distances(measured)]
    pooled = [star.parallax for star in with_distances(fitted)]
    total = -sum(ln_peak(parallax.error) for parallax in pooled)
    for parallax in own if depth else distinct_values(own):
        miss = 0 if depth else (parallax.value - pooled[0].value) / parallax.error
        total += ln_peak(parallax.error) - miss**2 / 2
    if correlation is not None:
        ln_blocks = sum(np.log1p(-(star.corr**2)) for star in fitted)
        total += (ln_blocks - np.linalg.slogdet(correlation)[1]) / 2
    return float(total)
