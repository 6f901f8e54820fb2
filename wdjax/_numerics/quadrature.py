"""A quadrature over (x, y) that finds a density and fits itself around it.

The grid is rows of equal x, each with its own window in y, so it follows a thin or
curved ridge as well as a round blob. Windows shrink or grow until they hold all that matters.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from wdjax._numerics.interpolation import Numeric, even_interp
from wdjax._runtime.fusing import IS_VECTORIZED, computed, only_if

Density = Callable[[Array, Array], Array]  # ln density at (x, y)
Range = tuple[Array, Array]

DEPTH = 12.0  # what lies this many e-folds below the peak is left out
_SEARCH_COLUMNS = 12
_MARGIN = 0.5  # cells from a grid's last centres to its edges
_EDGE_DEPTH = 9.0  # e-folds below the peak, of the last cells of a grid that needs no search
_LEAST_FILLED = 0.45  # the share of such a grid's rows, and of its fullest row, that must matter
_MOST_PASSES = 16
_FINEST = 2e-6
_ROUNDING = 1e-8  # of a window; an end and its limit may be the same number, rounded in two ways
_LOOPED_ROWS = 256
_WALL = 1e16
_STEPS = np.array([(5**0.5 - 1) / 2, *np.sqrt([2, 3, 7, 11, 13, 19]) % 1])  # of a lattice


def walled(ln_density: Array, violation: Array) -> Array:
    """Zero density where a limit is violated, sloping so that a search finds its way back."""
    return jnp.where(violation > 0, -_WALL * (1 + jnp.minimum(violation, 1e3)), ln_density)


def is_empty(ln_total: Numeric) -> Numeric:
    return (ln_total < -_WALL / 2) | (ln_total != ln_total)


def centres(low: Array, high: Array, count: int) -> Array:
    return low[..., None] + (high - low)[..., None] * ((np.arange(count) + 0.5) / count)


class Search(NamedTuple):
    """A window, and the limits it may still grow to."""

    low: Array
    high: Array
    floor: Array
    ceiling: Array

    @classmethod
    def within(cls, guess: Range, limits: Range) -> "Search":
        low, high = (jnp.clip(end, *limits) for end in guess)
        missed = high - low < 1e-3 * jnp.minimum(guess[1] - guess[0], limits[1] - limits[0])
        low, high = jnp.where(missed, limits[0], low), jnp.where(missed, limits[1], high)
        return cls(*jnp.broadcast_arrays(low, high, *limits))

    def adapt(self, scores: Array, depth: Numeric) -> tuple["Search", Array]:
        """The next window given ln density at this one's centres, and whether this one will do."""
        count, width = scores.shape[-1], self.high - self.low
        matters = scores >= scores.max(axis=-1, keepdims=True) - depth
        index = np.arange(count, dtype=float)
        first = jnp.where(matters, index, count).min(axis=-1)
        last = jnp.where(matters, index, -1).max(axis=-1)
        cut_low, cut_high = first > 0, last < count - 1
        low = jnp.where(cut_low, self.low + (first - 0.5) * width / count, self.low - width)
        high = jnp.where(cut_high, self.low + (last + 1.5) * width / count, self.high + width)
        low, high = jnp.maximum(low, self.floor), jnp.minimum(high, self.ceiling)
        has_grown = jnp.maximum(self.low - low, high - self.high) > _ROUNDING * width
        settled = ~has_grown & (high - low > 0.6 * width)
        floor = jnp.where(cut_low, low, self.floor)
        ceiling = jnp.where(cut_high, high, self.ceiling)
        return Search(low, high, floor, ceiling), settled | (width < _FINEST)


def settle(
    score: Callable[[Search], tuple[Array, tuple]], search: Search, depth: Numeric
) -> tuple[Search, tuple]:
    """Adapt a window until it will do. Returns it tightened, and what `score` last gave with it."""

    def step(carry: tuple) -> tuple:
        window, _, _, passes = carry
        scores, others = score(window)
        window, settled = window.adapt(scores, depth)
        return window, (scores, *others), settled.all(), passes + 1

    score = jax.jit(score)  # so that asking for its shapes does not trace it twice
    scores, others = jax.eval_shape(score, search)
    blank = tuple(jnp.zeros(part.shape) for part in (scores, *others))
    start = (search, blank, jnp.array(False), 0)
    search, last, _, _ = jax.lax.while_loop(lambda c: ~c[2] & (c[3] < _MOST_PASSES), step, start)
    return search, last


class Grid(NamedTuple):
    xs: Array  # (rows,), evenly spaced
    ys: Array  # (rows, columns), evenly spaced in each row
    ln_cells: Array  # ln of the density's integral over each cell

    @property
    def ln_total(self) -> Array:
        return jax.nn.logsumexp(self.ln_cells)

    @property
    def row_shares(self) -> Array:
        """Each cell's share of its row."""
        return jax.nn.softmax(self.ln_cells, axis=1)

    @property
    def row_weights(self) -> Array:
        return jax.nn.softmax(jax.nn.logsumexp(self.ln_cells, axis=1))

    def points_at(self, across: Array, along: Array) -> tuple[Range, Range]:
        """The (x, y) at these quantiles, and the centres of the cells they fall in."""
        shares = self.row_shares
        row, up = pick(self.row_weights, across)
        column, right = pick_from_sums(running_sum(shares)[row], along)
        x, y = self.xs[row], self.ys[row, column]
        tilt = jnp.gradient((shares * self.ys).sum(axis=1))
        widths = self.ys[:, 1] - self.ys[:, 0]
        inside = (
            x + (up - 0.5) * (self.xs[1] - self.xs[0]),
            y + (right - 0.5) * widths[row] + (up - 0.5) * tilt[row],
        )
        return inside, (x, y)


class PackedGrid(NamedTuple):
    """A `Grid` in a quarter of the bytes, to pass from one program to the next."""

    xs: Array
    first_ys: Array
    y_steps: Array
    ln_shares: Array  # of each cell, in single precision
    ln_total: Array

    @classmethod
    def of(cls, grid: Grid) -> "PackedGrid":
        ln_shares = (grid.ln_cells - grid.ln_total).astype(jnp.float32)
        return cls(grid.xs, grid.ys[:, 0], grid.ys[:, 1] - grid.ys[:, 0], ln_shares, grid.ln_total)

    def extent(self) -> "Bounds":
        """Return the region that it covers, as the first guess of another search."""
        columns = self.ln_shares.shape[1]
        step = self.xs[1] - self.xs[0]
        lows = self.first_ys - self.y_steps * _MARGIN
        highs = self.first_ys + self.y_steps * (columns - 1 + _MARGIN)

        def ys(x: Array) -> Range:
            low, high = (even_interp(x, self.xs[0], self.xs[-1], ends) for ends in (lows, highs))
            return low, high

        return Bounds((self.xs[0] - step * _MARGIN, self.xs[-1] + step * _MARGIN), ys)

    def unpacked(self) -> Grid:
        """Return the grid, normalised."""
        ys = self.first_ys[:, None] + self.y_steps[:, None] * np.arange(self.ln_shares.shape[1])
        return Grid(self.xs, ys, self.ln_shares.astype(ys.dtype))


def running_sum(weights: Array) -> Array:
    """Along a short last axis. Either way is several times faster than cumsum."""
    if weights.size < _LOOPED_ROWS * weights.shape[-1] or IS_VECTORIZED.get():
        return weights @ np.triu(np.ones((weights.shape[-1],) * 2))
    cells = jnp.moveaxis(weights, -1, 0)
    sums = jax.lax.scan(lambda total, cell: (total + cell,) * 2, jnp.zeros(cells.shape[1:]), cells)
    return jnp.moveaxis(sums[1], 0, -1)


def pick(weights: Array, quantile: Array) -> tuple[Array, Array]:
    """The cell along the last axis that holds each quantile, and how far into it that lies."""
    return pick_from_sums(running_sum(weights), quantile)


def pick_from_sums(ends: Array, quantile: Array) -> tuple[Array, Array]:
    target = quantile * ends[..., -1]
    cell = (ends[..., :-1] < target[..., None]).sum(axis=-1, dtype=jnp.int32)
    ends = jnp.broadcast_to(ends, (*cell.shape, ends.shape[-1]))
    start, stop = (
        jnp.take_along_axis(ends, jnp.maximum(cell + k, 0)[..., None], -1, mode="clip")[..., 0]
        for k in (-1, 0)
    )
    start = jnp.where(cell > 0, start, 0)
    return cell, (target - start) / (stop - start + 1e-300)


class Bounds(NamedTuple):
    x: Range
    y: Callable[[Array], Range]  # at each x


def _is_held(scores: Array, window: Search, peak: Array) -> Array:
    """Return whether each end of a window is either negligible or at its limit."""
    is_low_held = (scores[..., 0] < peak - _EDGE_DEPTH) | (window.low <= window.floor)
    is_high_held = (scores[..., -1] < peak - _EDGE_DEPTH) | (window.high >= window.ceiling)
    return (is_low_held & is_high_held).all()


def _will_do(grid: Grid, rows: Search, columns: Search) -> Array:
    """Return whether a grid holds all of a density that matters, and is fine enough for it."""
    row_peaks = grid.ln_cells.max(axis=1)
    peak = row_peaks.max()
    best_row = grid.ln_cells[row_peaks.argmax()]
    filled = jnp.minimum((row_peaks > peak - DEPTH).mean(), (best_row > peak - DEPTH).mean())
    is_held = _is_held(row_peaks, rows, peak) & _is_held(grid.ln_cells, columns, peak)
    return is_held & (filled >= _LEAST_FILLED) & ~is_empty(peak)


def fit_grid(
    density: Density,
    rough: Density,
    bounds: Bounds,
    guess: Bounds,
    shape: tuple,
    depth: Numeric = DEPTH,
    is_guess_good: bool = False,
) -> Grid:
    """Return a grid around `density`, searched for with the cheaper `rough` from a guess.

    A good guess is first tried as it stands, and the search is made only if it will not do.
    """

    def evaluate(f: Density, x: Array, low: Array, high: Array, columns: int) -> Grid:
        ys = computed(centres(low, high, columns))
        ln_area = jnp.log((high - low) / columns * (x[1] - x[0]))
        return Grid(x, ys, computed(f(x[:, None], ys) + ln_area[:, None]))

    def score_rows(rows: Search) -> tuple[Array, tuple]:
        x = centres(rows.low, rows.high, shape[0])

        def score_columns(w: Search) -> tuple[Array, tuple]:
            return evaluate(rough, x, w.low, w.high, _SEARCH_COLUMNS).ln_cells, ()

        start = Search.within(guess.y(x), bounds.y(x))
        windows, (scores,) = settle(score_columns, start, depth)
        return scores.max(axis=1), (x, windows.low, windows.high)

    rows = Search.within(guess.x, bounds.x)

    def searched() -> tuple:
        return settle(score_rows, rows, depth)[1][1:]

    if not is_guess_good:
        x, low, high = searched()
        return evaluate(density, x, low, high, shape[1])

    guessed_x = centres(rows.low, rows.high, shape[0])
    columns = Search.within(guess.y(guessed_x), bounds.y(guessed_x))

    def attempt(carry: tuple) -> tuple:
        is_second = carry[2]
        x, low, high = only_if(is_second, searched, (guessed_x, columns.low, columns.high))
        grid = evaluate(density, x, low, high, shape[1])
        return grid, is_second | _will_do(grid, rows, columns), jnp.array(True)

    # A loop of at most two turns, so that the density is compiled once.
    blank = Grid(guessed_x, jnp.zeros(shape), jnp.zeros(shape))
    start = blank, jnp.array(False), jnp.array(False)
    return jax.lax.while_loop(lambda carry: ~carry[1], attempt, start)[0]


def ln_integral(ln_density: Callable[[Array], Array], low: Numeric, high: Numeric) -> Array:
    """Of a smooth density in one dimension, by Gauss-Legendre."""
    (nodes, weights), half = np.polynomial.legendre.leggauss(48), (high - low)[..., None] / 2
    total = (half * weights * jnp.exp(ln_density(low[..., None] + half * (nodes + 1)))).sum(axis=-1)
    return jnp.log(jnp.maximum(total, 1e-300))


class Block(NamedTuple):
    """One of several parts of a lattice, which take its points in turn and then begin again."""

    place: Int[Numeric, "..."]
    out_of: Int[Numeric, "..."]
    points: Int[Numeric, "..."]  # of the whole lattice


def lattice(
    key: Array, count: int, dimensions: int, block: Block | None = None
) -> Float[Array, "dimension point"]:
    """Return `count` points that fill the unit cube evenly, with a random shift."""
    place, out_of, total = block or (0, 1, count)
    numbers = (place + out_of * jnp.arange(count)) % total
    points = jnp.vstack([numbers / total, _STEPS[: dimensions - 1, None] * numbers])
    points += jax.random.uniform(key, (dimensions, 1))
    return jnp.clip(points - jnp.floor(points), 1e-12, 1 - 1e-12)
