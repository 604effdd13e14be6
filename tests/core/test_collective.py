import numpy as np
import pytest
from problems import WORLD
from threadpoolctl import ThreadpoolController

from stwave_dolfinx._core import machine
from stwave_dolfinx._core.collective import (
    lasting_communicator,
    on_all_ranks,
    on_first_rank,
    require_same,
)

pytestmark = pytest.mark.ranks


def test_an_error_that_cannot_be_pickled_reaches_all_ranks():
    class Local(KeyError):
        def __init__(self, a, b):
            super().__init__(f"{a} and {b}")

    with pytest.raises(KeyError, match="this and that"), on_all_ranks(WORLD):
        if WORLD.rank == WORLD.size - 1:
            raise Local("this", "that")


def test_the_first_rank_gives_all_ranks_its_result_or_its_error():
    assert on_first_rank(WORLD, lambda: WORLD.rank) == 0
    with pytest.raises(ZeroDivisionError):
        on_first_rank(WORLD, lambda: 1 / WORLD.rank)


@pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks")
def test_arguments_that_differ_between_ranks_are_refused():
    with pytest.raises(ValueError, match="points must be the same on every rank"):
        require_same(WORLD, "points", np.arange(WORLD.rank))


def test_congruent_communicators_share_one_lasting_one():
    copy = WORLD.Dup()
    assert lasting_communicator(copy) == lasting_communicator(WORLD)
    copy.Free()


@pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks")
def test_ranks_take_one_blas_thread_each(monkeypatch):
    for name in machine.THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    pools = ThreadpoolController().select(user_api="blas")
    if not pools.info():
        pytest.skip("this BLAS has no threads")
    with pools.limit(limits=2):
        before = [pool["num_threads"] for pool in pools.info()]
        with machine.fair_threads():
            assert {pool["num_threads"] for pool in pools.info()} == {1}
        assert [pool["num_threads"] for pool in pools.info()] == before
