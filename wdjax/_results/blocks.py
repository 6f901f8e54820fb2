"""The draws of a user's own NumPyro model, as a result of the white dwarfs' block in it.

The block leaves its key among the draws. That finds its stars' names and its model again.
"""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from wdjax._inference.convergence import MOST_R_HAT
from wdjax._model.delays import chances_of_delay
from wdjax._numerics.diagnostics import diagnose
from wdjax._results.rows import Row, star_row
from wdjax._schema.variables import OF_UNDATED, QUANTITIES, Draws

KEY_SITE = "wdjax_block"


class Block(NamedTuple):
    record: dict[str, Any]  # what a result records of how it was made
    names: Sequence[str]


_BLOCKS: dict[int, Block] = {}


def remember(block: Block) -> int:
    """Return the block's key, which single precision holds exactly, and every process shares."""
    key = int.from_bytes(hashlib.sha256(repr(block).encode()).digest()[:3])
    _BLOCKS[key] = block
    return key


def _sites(result: Any) -> Mapping[str, Any]:
    """Return the draws by site, each with axes of chain and draw first."""
    if hasattr(result, "get_samples"):
        return result.get_samples(group_by_chain=True)
    if hasattr(result, "posterior"):
        return result.posterior
    if isinstance(result, Mapping) and (keys := [n for n in result if str(n).endswith(KEY_SITE)]):
        has_chains = np.ndim(result[keys[0]]) == 2
        return (
            result if has_chains else {name: np.asarray(own)[None] for name, own in result.items()}
        )
    return {}


def blocks_in(result: Any) -> dict[str, Block]:
    """Return the blocks that an MCMC, its samples or their ArviZ object holds, by prefix."""
    sites = _sites(result)
    blocks = {}
    for name in (str(name) for name in sites if str(name).endswith(KEY_SITE)):
        if (key := int(np.ravel(sites[name])[0])) not in _BLOCKS:
            raise ValueError(
                "These draws are of a WhiteDwarfs block that this process has not made; make it "
                "again, with the same stars and model."
            )
        blocks[name.removesuffix(KEY_SITE)] = _BLOCKS[key]
    return blocks


def _divergences(result: Any) -> float:
    if hasattr(result, "get_extra_fields"):
        statistics = result.get_extra_fields()
    else:
        statistics = getattr(result, "sample_stats", {})
    return (
        float(np.sum(np.asarray(statistics["diverging"]))) if "diverging" in statistics else np.nan
    )


def block_rows(result: Any, levels: Sequence[float]) -> Iterator[Row]:
    """Yield a summary row for each star of each block."""
    sites = _sites(result)
    divergences = _divergences(result)
    for prefix, block in blocks_in(result).items():
        present = [name for name in Draws._fields if prefix + name in sites]
        arrays = {name: np.asarray(sites[prefix + name]) for name in present}
        # A user's own site may have a variable's name, such as one total age for all.
        arrays = {name: own for name, own in arrays.items() if own.shape[2:] == (len(block.names),)}
        has_failed = divergences > 0 or np.any(np.asarray(sites[f"{prefix}beyond_limits"]))
        for number, name in enumerate(block.names):
            draws = Draws(**{variable: own[..., number] for variable, own in arrays.items()})
            r_hat, ess = diagnose(np.array([getattr(draws, variable) for variable in QUANTITIES]))
            is_unmixed = has_failed or np.nanmax(r_hat) > MOST_R_HAT
            columns = {"method": "ppl", "flags": "not_converged" * bool(is_unmixed)}
            diagnostics = {
                "r_hat": np.nanmax(r_hat),
                "ess": np.nanmin(ess),
                "divergences": divergences,
            }
            pooled = Draws(*(values if values is None else values.ravel() for values in draws))
            odds = {f"p_{n}": getattr(pooled, n).mean() for n in OF_UNDATED if n in arrays}
            odds |= {column: float(chance) for column, chance in chances_of_delay(pooled).items()}
            yield {"name": name} | star_row(draws, columns | diagnostics | odds, levels)
