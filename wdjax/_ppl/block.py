"""White dwarfs with all their parameters, as sites of a user's model."""

import warnings
from collections import namedtuple
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from wdjax._inference.block.density import Sites, Traced, evaluate
from wdjax._inference.block.groups import Group, groups_of
from wdjax._inference.coeval.system import with_shared_values
from wdjax._inference.single.fit import missing_age, own_flags
from wdjax._inputs.calibration import calibrated
from wdjax._inputs.model import Model, checked_model, ifmr_knots, without_usual_sfh
from wdjax._model.arrays import origins_in, prior_arrays
from wdjax._model.weights.registry import measured_weights
from wdjax._model.weights.sfh import ln_birth_rate
from wdjax._model.weights.table import MODEL_NODES
from wdjax._numerics.density import WALL_DEPTH
from wdjax._ppl.given import record_of, stars_from
from wdjax._results.blocks import KEY_SITE, Block, remember
from wdjax._runtime.programs import in_a_thread
from wdjax._schema.flags import FitWarning, warn_of

_FIRST_DEATH = 0.004  # Gyr


def _require_double_precision() -> None:
    if jnp.result_type(float) != jnp.float64:
        raise ValueError(
            "WhiteDwarfs needs double precision; call numpyro.enable_x64() or "
            "jax.config.update('jax_enable_x64', True) first, or set JAX_ENABLE_X64=1."
        )


def _shaped(name: str, given: Any, *shapes: tuple[int, ...]) -> Array | None:
    if given is None:
        return None
    if hasattr(given, "unit") or np.ma.isMaskedArray(given):
        raise ValueError(f"{name} must be plain numbers in Gyr or Msun, with no unit or mask.")
    if (values := jnp.asarray(given, float)).shape not in shapes:
        wanted = " or ".join(map(str, shapes))
        raise ValueError(f"{name} has shape {values.shape}; give one of shape {wanted}.")
    return values


class WhiteDwarfs:
    """Call this inside a NumPyro model, to add the stars' parameters, priors and likelihood.

    Its sites are near standard normals, so default NUTS and SVI need no tuning.

    Args:
        stars: A `Star`, many, or a table or file as for `read_stars`.
        model: What is assumed, unless a call sets it.
        name: A prefix for the sites, so that one model can hold several groups.
        **reading: For a table, the options of `read_stars`.

    Attributes:
        knots: The initial masses of the IFMR's knots, Msun.
        final_masses: The model's own IFMR at those knots, Msun.
        rows: The position of each star in the table. Rows that cannot be fitted are left out.
    """

    def __init__(
        self, stars: Any, model: Model | None = None, *, name: str | None = None, **reading: Any
    ) -> None:
        _require_double_precision()
        self._model = checked_model(model)
        self._name = name
        self._listed = listed = stars_from(stars, self._model, reading)
        self._stars = [calibrated([star], self._model)[0] for star in listed]
        self.rows = listed.rows
        self.wdjax_record = record_of(listed, self._model)
        names = [star.name or str(row) for row, star in zip(self.rows, listed, strict=True)]
        self._key = remember(Block(self.wdjax_record, names))
        self.knots, self.final_masses = np.array(ifmr_knots(self._model)).T
        self._weights = [measured_weights(self._model, [star]) for star in self._stars]
        by_star = zip(self._stars, self._weights, strict=True)
        flags = [flag for star, own in by_star for flag in own_flags(star, self._model, own)]
        warn_of(dict.fromkeys(flags))
        groups, outside = groups_of(self._stars, self._weights, self._model, False)
        self._groups = {"free": groups}
        if outside and not self._model.force_total_age:
            some = ", ".join(names[k] for k in outside[:10])
            text = (
                f"{len(outside)} star(s) lie outside the IFMR ({some}) and are given progenitors "
                "all the same; leave them out, or set force_total_age=True. [outside_ifmr]"
            )
            warnings.warn(text, FitWarning, 2)

    def __len__(self) -> int:
        return len(self._stars)

    def _groups_for(self, kind: str) -> list[Group]:
        if kind not in self._groups:
            stars = self._stars
            weights = self._weights
            if kind == "system":
                if any(star.atmosphere == "unknown" for star in stars):
                    raise ValueError(
                        "One total_age for all needs each star's atmosphere; give DA or non-DA."
                    )
                stars, _, flags = with_shared_values(calibrated(self._listed, self._model), 0.0)
                warn_of(flags)
                # As in a coeval fit, what is known of the age counts once.
                weights = [measured_weights(self._model, self._stars), *[[]] * (len(stars) - 1)]
            # This is called inside a trace, which another thread does not see.
            self._groups[kind] = in_a_thread(groups_of, stars, weights, self._model, True).result()[
                0
            ]
        return self._groups[kind]

    def _tabulated(self, ln_sfh: Callable | None) -> Array | None:
        """Return ln of the factor that turns the model's birth rate into this one."""
        if ln_sfh is None:
            return None
        if not callable(ln_sfh):
            raise ValueError("ln_sfh must be a function of the total age in Gyr.")
        if without_usual_sfh(self._model).sfh != "constant":
            raise ValueError("ln_sfh would replace the model's sfh; give only one of them.")
        ages = np.maximum(prior_arrays(self._model).births.ages(MODEL_NODES), _FIRST_DEATH)
        values = jnp.broadcast_to(jnp.asarray(ln_sfh(jnp.asarray(ages)), float), ages.shape)
        values = jnp.maximum(values - jax.lax.stop_gradient(values.max()), -WALL_DEPTH)
        return values - ln_birth_rate(self._model, ages)

    def __call__(
        self,
        *,
        imf_slope: Any = None,
        ifmr_scatter: Any = None,
        final_masses: Any = None,
        ln_sfh: Callable | None = None,
        total_age: Any = None,
        name: str | None = None,
    ) -> Any:
        """Any argument may be sampled. The prior stays normalised as it varies.

        Args:
            imf_slope: The power of the initial mass function.
            ifmr_scatter: The standard deviation of final masses about the IFMR, Msun.
            final_masses: The IFMR at `knots`, Msun.
            ln_sfh: A function from an array of total ages, in Gyr, to the ln rate of births.
                It takes the place of the disc's.
            total_age: One age for all, which makes the stars a `field` system as in `fit_coeval`,
                or an array of one each; Gyr. Your prior on it multiplies the block's.
            name: In place of the prefix that the block was made with.

        Returns:
            Each posterior variable as an attribute, an array over the stars. Each is also a
            deterministic site, as is `beyond_limits`, which is 1 in a draw that the prior forbids.
        """
        _require_double_precision()
        prefix, count, stars = name or self._name or "", len(self), self._stars
        prefix += "_" * prefix[-1:].isalnum()
        ages = _shaped("total_age", total_age, (), (count,))
        masses = _shaped("final_masses", final_masses, self.knots.shape)
        knots = None if masses is None else jnp.stack([self.knots, masses])
        scatter = _shaped("ifmr_scatter", ifmr_scatter, ())
        slope = _shaped("imf_slope", imf_slope, ())
        traced = Traced(slope, scatter, knots, self._tabulated(ln_sfh), ages)
        kind = "free" if ages is None else "dated" if ages.ndim else "system"
        for weights in self._weights if ages is None else ():
            if error := missing_age(self._model, weights):
                raise error
        origins = origins_in(self._model)
        if not origins[0].has_ifmr and (masses is not None or scatter is not None):
            raise ValueError(f"{origins[0].option} has no IFMR; leave out its masses and scatter.")
        groups, shared = self._groups_for(kind), 1 if kind == "system" else count
        has_stretches = any(group.has_stretches for group in groups)

        def site(label: str, is_needed: Any, rows: int, *rest: int) -> Array:
            normal = dist.Normal().expand([rows, *rest]).to_event()
            values = numpyro.sample(f"{prefix}z_{label}", normal) if is_needed else 0.0
            return jnp.broadcast_to(values, (count, *rest))

        has_feh = any(group.data.feh_errors is not None for group in groups)
        has_photometry = any(star.photometry for star in stars)
        has_unknown = any(star.atmosphere == "unknown" for star in stars)
        z = Sites(
            site("tracks", True, count, 2),
            site("progenitor", ages is None, count),
            site("nuisances", has_feh or self._model.cooling_error, shared, 2),
            site("sightline", has_photometry, shared, 2),
            site("atmosphere", has_unknown, count),
            site("origin", len(origins) > 1 or has_stretches, count, 2),
        )
        ln_density, is_beyond, draws = evaluate(groups, traced, z)
        numpyro.factor(f"{prefix}white_dwarfs", ln_density)
        numpyro.deterministic(f"{prefix}beyond_limits", is_beyond.astype(float))
        numpyro.deterministic(prefix + KEY_SITE, jnp.asarray(self._key))
        absent = ["feh"] * (not has_feh) + ["distance", "extinction"] * (not has_photometry)
        absent += ["is_da"] * (not has_unknown)
        found = {
            label: numpyro.deterministic(prefix + label, values)
            for label, values in draws._asdict().items()
            if values is not None and label not in absent
        }
        return namedtuple("Variables", found)(**found)
