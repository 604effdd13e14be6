"""The memory that the log announces, against what a run allocates."""

import tracemalloc

import pytest
from hexahedra import brick, gauss
from problems import wave

import stwave_dolfinx as stw
from stwave_dolfinx.drivers.expected_memory import expected_memory
from stwave_dolfinx.scheme.compiled import compiled_of


@pytest.mark.serial
@pytest.mark.parametrize("matrix_free", [False, True])
def test_the_estimate_is_within_a_factor_of_two(matrix_free):
    time = stw.TimeSpace.uniform(0.2, 2, 8)
    problem = wave(brick((16, 16, 16), rule=gauss()), bcs=[], v0=lambda x: x[0] ** 2)
    tracemalloc.start()
    try:
        stw.solve(problem, time, solver=stw.IterativeSolver(matrix_free=matrix_free))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    memory = expected_memory(compiled_of(problem), 8)
    expected = memory.without_matrices if matrix_free else memory.with_matrices
    assert 0.5 < expected / peak < 2
