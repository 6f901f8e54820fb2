import numpy as np
import pytest

from wdjax._numerics.quadrature import Search
from wdjax._runtime.programs import double_precision


@pytest.mark.parametrize(("room", "will_do"), [(0.0, True), (2e-15, True), (1e-3, False)])
def test_rounding_alone_does_not_send_a_search_round_again(room, will_do):
    """Two compilations round differently, and would otherwise end on different grids."""
    with double_precision():
        window = Search(*np.array([8.9, 9.0, 8.9 - room, 9.0 + room]))
        _, is_settled = window.adapt(np.zeros(12), 12.0)
    assert is_settled == will_do
