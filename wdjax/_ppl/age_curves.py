"""White dwarfs as likelihoods of their total ages, with all else integrated out."""

import warnings
from collections import Counter
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from wdjax._inference.block.age_curves import NODES, CurveTable, tabulate_curves
from wdjax._inference.single.fit import missing_age
from wdjax._inputs.calibration import calibrated
from wdjax._inputs.model import Model, checked_model, without_usual_sfh
from wdjax._inputs.options import whole_number
from wdjax._numerics.proposal import ln_sum
from wdjax._ppl.given import record_of, stars_from
from wdjax._runtime import notices
from wdjax._runtime.programs import double_precision
from wdjax._runtime.trees import joined
from wdjax._schema.flags import NOTES, FitWarning

_STARS_AT_ONCE = 256  # which bounds the memory of their own fits
_NEGLIGIBLE = 1e-4  # of a curve's integral, at either end


class AgeCurves:
    """Each star's likelihood of its total age, as a differentiable function.

    The masses, cooling age, atmosphere, origin, distance and dust are integrated out under the
    model. No star-formation history is in it: a curve times the model's is `fit`'s total age.

    Args:
        stars: A `Star`, many, or a table or file as for `read_stars`.
        model: What is assumed. Its `sfh` must be "disc" or "constant", and is left out.
        **reading: For a table, the options of `read_stars`.

    Attributes:
        rows: The position of each star in the table. Rows that cannot be fitted are left out.
        flags: Each star's flags, as its own fit gives them.
        median: Each star's median age under a flat prior, Gyr: a good start for a sampler.
    """

    def __init__(self, stars: Any, model: Model | None = None, **reading: Any) -> None:
        model = without_usual_sfh(checked_model(model))
        if model.sfh != "constant":
            raise ValueError("Age curves hold no sfh; leave it out, and put it in your own model.")
        if error := missing_age(model, []):
            raise ValueError(f"{error} Age curves cannot take it.")
        listed = stars_from(stars, model, reading)
        self.rows = listed.rows
        self.wdjax_record = record_of(listed, model)

        tables = []
        self.flags: list[str] = []
        with notices.working(f"{len(listed)} age curves"):
            for start in range(0, len(listed), _STARS_AT_ONCE):
                notices.stage(f"{start} made")
                some = listed[start : start + _STARS_AT_ONCE]
                table, fits = tabulate_curves([calibrated([s], model)[0] for s in some], model)
                tables.append(table)
                self.flags += [fit.columns()["flags"] for fit in fits]
        self._table: CurveTable = joined(tables)
        self.median = self._table.axis.ages(self._positions_at(np.array([0.5])))[0]
        self._warn()

    def _warn(self) -> None:
        counts = Counter(flag for flags in self.flags for flag in flags.split(","))
        # That a curve is wide is no fault here, since the user's model sees its whole width.
        listed = [
            f"{n} {flag}"
            for flag, n in counts.items()
            if flag not in ("", "prior_dominated", *NOTES)
        ]
        if listed:
            text = f"Of {len(self)} star(s), some are flagged: {', '.join(listed)}; see `flags`."
            limit = " One outside the IFMR sets only a lower limit." * ("outside_ifmr" in counts)
            warnings.warn(text + limit, FitWarning, 3)

    def __len__(self) -> int:
        return len(self.rows)

    def __call__(self, total_age: Any) -> Float[Array, "... star"]:
        """Return ln of each star's likelihood.

        Args:
            total_age: In Gyr: one for all, or one for each star on the last axis.
        """
        if hasattr(total_age, "unit") or np.ma.isMaskedArray(total_age):
            raise ValueError("total_age must be plain numbers in Gyr, with no unit or mask.")
        ages = jnp.asarray(total_age, float)
        if ages.shape[-1:] not in ((), (1,), (len(self),)):
            raise ValueError(
                f"total_age has shape {ages.shape}, and there are {len(self)} stars; give one age, "
                "or one for each of `rows` on the last axis."
            )
        return self._table.at(self._table.axis.position(ages))

    def _positions_at(self, levels: np.ndarray) -> Float[np.ndarray, "level star"]:
        """Return the fractional nodes below which these shares of each curve's integral lie."""
        nodes = np.arange(NODES)
        ln_terms = self._table.ln_values + self._table.axis.ln_widths(nodes[:, None]).T
        terms = np.exp(ln_terms - ln_sum(ln_terms)[:, None])
        running = np.cumsum((terms[:, 1:] + terms[:, :-1]) / 2, axis=1)
        return np.transpose([np.interp(levels * own[-1], np.r_[0, own], nodes) for own in running])

    def quadrature(self, count: int = 48) -> tuple[Float[np.ndarray, "node star"], ...]:
        """Return ages and ln weights that sum each star's age out, so that it needs no site.

        The sum over the first axis of exp(ln weight) times a function of the age is the integral
        of that function times the curve.

        Args:
            count: The ages for each star. Raise it if your function changes within a few percent.
        """
        count = whole_number("count", count, 2)
        first, last = self._positions_at(np.array([_NEGLIGIBLE, 1 - _NEGLIGIBLE]))
        positions = first + (last - first) * (np.arange(count)[:, None] + 0.5) / count
        with double_precision():
            ln_curves = np.asarray(self._table.at(jnp.asarray(positions)))
        ln_widths = self._table.axis.ln_widths(positions) + np.log((last - first) / count)
        return self._table.axis.ages(positions), ln_curves + ln_widths
