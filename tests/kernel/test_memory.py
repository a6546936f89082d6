import numpy as np
import pytest

from jmix.kernel import memory
from jmix.kernel.memory import empty_on_page

SHAPE = (2**10, 2**7)


@pytest.fixture(autouse=True)
def nothing_spare():
    memory.release_spare_memory()


def test_memory_is_taken_over_only_when_the_last_view_of_it_is_gone():
    first = empty_on_page(SHAPE)
    address, row = first.ctypes.data, first[3].view(np.uint8)
    del first
    second = empty_on_page(SHAPE)
    assert address % 4096 == 0
    assert not np.shares_memory(second, row)
    row[:] = 7
    del row
    assert (empty_on_page(SHAPE)[3].view(np.uint8) == 7).all()


def test_blocks_of_odd_sizes_do_not_pile_up():
    for rows in range(2**10, 2**10 + 20):
        empty_on_page((rows, 2**7))
    assert len(memory._spare) == 1


def test_small_blocks_leave_a_large_one_for_the_next_chunk():
    empty_on_page((2**13, 2**7))[0] = 7
    for rows in range(2**10, 2**10 + 20):
        empty_on_page((rows, 2**7))
    assert (empty_on_page((2**13, 2**7))[0] == 7).all()
