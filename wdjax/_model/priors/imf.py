"""The initial mass function."""

from jax import Array

from wdjax._numerics.interpolation import Numeric


def ln_imf(ln_initial: Numeric, slope: Numeric) -> Array:
    """Stars born per unit ln mass, to a constant."""
    return (slope + 1) * ln_initial
