"""The one interpolant: a bicubic Hermite surface, uneven across rows and even along them.

interpax finds the slopes when a table is built. They are multiplied out once into a polynomial
for each cell, so that an evaluation is one contiguous read and needs no import of interpax.
"""

from collections.abc import Callable, Mapping
from functools import partial, wraps
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from wdjax._numerics.interpolation import Numeric, clamp
from wdjax._physics.units import takes_quantities
from wdjax._runtime.fusing import computed

Method = TypeVar("Method", bound=Callable[..., Any])

# Rows: powers 0-3. Columns: value at 0, value at 1, slope at 0, slope at 1.
_HERMITE = np.array([[1, 0, 0, 0], [0, 0, 1, 0], [-3, 3, -2, -1], [2, -2, 1, 1]], dtype=float)


def read_table(name: str, *keys: str) -> dict[str, np.ndarray]:
    """Return a built table, or only these arrays of it, from the wheel or else the checkout."""
    here = Path(__file__).parent
    folder = here / "tables"
    if not folder.is_dir():
        folder = here.parents[1] / "model_grids" / "tables"
    with np.load(folder / f"{name}.npz") as arrays:
        return {key: arrays[key].astype(float) for key in keys or arrays}


def jitted(method: Method) -> Method:
    """`jax.jit`, on new views of the tables.

    JAX remembers how it converted an array, in whichever precision was on at the time.
    """
    compiled = jax.jit(method)

    @wraps(method)
    def call(tables: Any, *arguments: Any, **keywords: Any) -> Any:
        tables = jax.tree.map(lambda a: a.view() if isinstance(a, np.ndarray) else a, tables)
        return compiled(tables, *arguments, **keywords)

    return cast(Method, takes_quantities(call))


class Surface(NamedTuple):
    """Several channels over (row, x). Beyond its edges it holds the edge's value."""

    rows: Numeric  # (rows,)
    span: Numeric  # first and last x
    cells: Numeric  # (rows - 1, columns - 1, channels, power of x, power of row)

    @classmethod
    def from_table(cls, table: Mapping[str, np.ndarray]) -> "Surface":
        """From the arrays that `surface_table` makes."""
        rows, span, nodes = table["rows"], table["span"], table["nodes"]
        value, d_row, d_x, d_both = nodes
        height = np.diff(rows)[:, None, None]
        width = (span[1] - span[0]) / (value.shape[1] - 1)
        linear = table["linear"].astype(bool)[:, None, None]

        def across(f: np.ndarray, slope: np.ndarray) -> np.ndarray:
            ends = [np.where(linear, f[1:] - f[:-1], s * height) for s in (slope[:-1], slope[1:])]
            return np.stack([f[:-1], f[1:], *ends], axis=-1) @ _HERMITE.T

        f, slope = across(value, d_row), across(d_x, d_both) * width
        corners = np.stack([f[:, :-1], f[:, 1:], slope[:, :-1], slope[:, 1:]], axis=-2)
        return cls(rows, span, _HERMITE @ corners)

    def __call__(self, row: Numeric, x: Numeric) -> tuple[Array, Array]:
        """Values and their derivatives along x, each of shape (..., channels)."""
        return _evaluate(jax.tree.map(jnp.asarray, self), jnp.asarray(row), jnp.asarray(x))


def _cubics(surface: Surface, row: Array, x: Array, is_across: bool = False) -> tuple[Array, Array]:
    """Return each point's cubic along x, and where it lies in its cell.

    `is_across` gives the cubic of the derivative across the rows.
    """
    rows, span, cells = surface
    columns = cells.shape[1]
    row = clamp(row, rows[0], rows[-1])
    i = jnp.sum(row[..., None] >= rows[1:-1], axis=-1, dtype=jnp.int32)
    below, above = (rows.at[i + k].get(mode="promise_in_bounds") for k in (0, 1))
    u = ((row - below) / (above - below))[..., None, None]
    powers = jnp.stack([u**power for power in range(4)], axis=-1)
    if is_across:
        powers = jnp.stack([0 * u, u**0, 2 * u, 3 * u**2], axis=-1)
        powers /= (above - below)[..., None, None, None]
    position = clamp((x - span[0]) * (columns / (span[1] - span[0])), 0, columns)
    j = jnp.minimum(position.astype(jnp.int32), columns - 1)
    t = (position - j)[..., None]
    # Without the barriers XLA works the index out again for every number that it reads.
    if row.ndim == 0 and j.size > columns:  # then each cell's cubic in x is made only once
        in_row = computed((cells.at[i].get(mode="promise_in_bounds") * powers).sum(axis=-1))
        return jnp.take(in_row, computed(j), axis=0, mode="clip"), t
    flat = cells.reshape(-1, *cells.shape[2:])
    patches = jnp.take(flat, computed(i * columns + j), axis=0, mode="clip")
    return computed((patches * computed(powers)).sum(axis=-1)), t


def _value_and_slope(surface: Surface, c: Array, t: Array) -> tuple[Array, Array]:
    per_x = surface.cells.shape[1] / (surface.span[1] - surface.span[0])
    value = c[..., 0] + t * (c[..., 1] + t * (c[..., 2] + t * c[..., 3]))
    return computed((value, (c[..., 1] + t * (2 * c[..., 2] + 3 * t * c[..., 3])) * per_x))


@jax.custom_jvp
def _evaluate(surface: Surface, row: Array, x: Array) -> tuple[Array, Array]:
    return _value_and_slope(surface, *_cubics(surface, row, x))


@partial(_evaluate.defjvp, symbolic_zeros=True)
def _evaluate_with_derivatives(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """Differentiate the polynomials themselves. JAX's own gradient would be much more code."""
    surface, row, x = primals
    _, row_change, x_change = tangents
    c, t = _cubics(surface, row, x)
    value, slope = _value_and_slope(surface, c, t)
    changes = jnp.zeros_like(value), jnp.zeros_like(slope)
    if not isinstance(x_change, SymbolicZero):
        per_x = surface.cells.shape[1] / (surface.span[1] - surface.span[0])
        curvature = (2 * c[..., 2] + 6 * t * c[..., 3]) * per_x**2
        inside = jnp.where((x < surface.span[0]) | (x > surface.span[1]), 0, x_change)[..., None]
        changes = slope * inside, curvature * inside
    if not isinstance(row_change, SymbolicZero):
        across = _value_and_slope(surface, *_cubics(surface, row, x, is_across=True))
        is_beyond = (row < surface.rows[0]) | (row > surface.rows[-1])
        inside = jnp.where(is_beyond, 0, row_change)[..., None]
        changes = changes[0] + across[0] * inside, changes[1] + across[1] * inside
    return (value, slope), changes


def resample(x: np.ndarray, values: np.ndarray, new_x: np.ndarray) -> np.ndarray:
    """A monotone cubic through (x, values), continued along its end chords."""
    import interpax

    inside = np.clip(new_x, x[0], x[-1])
    with jax.enable_x64(True):
        curve = np.asarray(interpax.interp1d(inside, x, values, method="monotonic"))
    chords = np.diff(values, axis=0) / np.diff(x)[:, None]
    beyond = (new_x - inside)[:, None]
    return curve + beyond * np.where(beyond < 0, chords[0], chords[-1])


def surface_table(rows: Numeric, x: Numeric, values: Numeric) -> dict[str, np.ndarray]:
    """Slopes for values of shape (rows, x, channels): monotone along x, cubic across rows."""
    import interpax

    with jax.enable_x64(True):
        d_x = interpax.approx_df(x, values, method="monotonic", axis=1)
        d_row, d_both = (interpax.approx_df(rows, f, method="cubic", axis=0) for f in (values, d_x))
    nodes = np.array([values, d_row, d_x, d_both])
    return {"rows": rows, "span": x[[0, -1]], "nodes": nodes, "linear": np.zeros(len(rows) - 1)}


def keep_falling(table: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Go linear between those rows where the cubic would let channel 0 rise along x."""
    cells = Surface.from_table(table).cells[:, :, 0]
    t = np.linspace(0, 1, 9)[:, None]
    slopes = np.array([0, 1, 2, 3]) * t ** np.array([0, 0, 1, 2]) @ cells @ (t ** np.arange(4)).T
    return table | {"linear": (slopes >= 0).any(axis=(1, 2, 3))}
