import numpy as np

from skyledger.model.arrays import stacked


def test_stacked_arrays_are_a_copy_whatever_their_layout():
    whole = np.arange(32.0).reshape(2, 4, 4)
    for parts in ([*whole], [whole[0].T, whole[1]], [*whole[:, :2, 1:3]]):
        found = stacked(parts, *parts[0].shape)
        assert found.tolist() == [part.tolist() for part in parts]
        found[:] = -1.0
    assert whole.min() == 0
    assert stacked([], 4, 4).shape == (0, 4, 4)
