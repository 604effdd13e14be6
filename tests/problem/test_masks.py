"""A misfit leaves masked samples out. Everything else refuses them."""

import numpy as np
import pytest
from problems import constant, line, wave

import stwave_dolfinx as stw

TIME, TIMES = stw.TimeSpace.uniform(1.0, 4, 3), np.linspace(0, 1, 9)
GAP = np.ma.array([0.25, 0.5], mask=[0, 1])


@pytest.mark.parametrize("nested", [False, True])
def test_a_dead_channel_counts_like_a_missing_one(nested):
    s = line()
    modulus = constant(s.mesh, 1.0)
    problem = wave(s, stiffness=modulus * s.stiffness, load=stw.PointSource([0.3], np.sin))
    data = np.ma.masked_invalid(np.outer(TIMES, [1, np.nan]))
    masked = stw.TraceMisfit([0.5, 0.8], TIMES, [list(row) for row in data] if nested else data)
    value, (slope,) = stw.gradient(problem, TIME, masked, [modulus])
    right, (expected,) = stw.gradient(
        problem, TIME, stw.TraceMisfit([0.5], TIMES, TIMES[:, None]), [modulus]
    )
    assert (value, slope.item()) == pytest.approx((right, expected.item()), rel=1e-12)


@pytest.mark.parametrize(
    "use",
    [
        lambda s: stw.TimeSpace(GAP, 2),
        lambda s: stw.Receivers(s.V, [[0.1], GAP[1:]], TIMES),
        lambda s: stw.PointSource([0.5, 0.5], np.sin, GAP),
        lambda s: stw.PointSource([0.5, 0.5], np.sin, moment=GAP),
        lambda s: stw.PML(GAP, (1, 1), 1.0),
        lambda s: stw.Convolution(s.mass, (GAP, [1, 1])),
        lambda s: stw.Convolution(s.mass, ([], -GAP, 1)),
        lambda s: stw.Dirichlet(s.V, 0.0, dofs=np.ma.array([0, 0], mask=[0, 1])),
        lambda s: wave(s, u0=np.ma.masked),
        lambda s: stw.solve(wave(s, u0=lambda x: np.ma.masked_less(x[0], 2)), TIME),
        lambda s: stw.solve(wave(s, load=stw.PointSource([0.5], np.ma.masked_all_like)), TIME),
        lambda s: stw.solve(wave(s, load=stw.PointSource(np.ma.masked_all_like, np.sin)), TIME),
        lambda s: stw.plot.traces([0, 1], GAP),
    ],
)
def test_a_masked_entry_is_refused(use):
    with pytest.raises(ValueError, match="masked entries"):
        use(line())
