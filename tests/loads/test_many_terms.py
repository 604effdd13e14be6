"""Loads of very many terms."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import constant, gap, line, probe, wave
from ufl import dx, inner

import stwave_dolfinx as stw

pytestmark = pytest.mark.ranks
TIME = stw.TimeSpace.uniform(1.0, 2, 4)


@pytest.fixture
def signatures(monkeypatch):
    """Those of the linear forms that get compiled."""
    found, compile_form = set(), fem.form

    def form(symbolic, **options):
        if len(symbolic.arguments()) == 1:
            found.add(symbolic.signature())
        return compile_form(symbolic, **options)

    monkeypatch.setattr(fem, "form", form)
    return found


@pytest.mark.accuracy
def test_a_thousand_tags(signatures):
    s = line(1000, 1)
    cells = np.arange(s.mesh.topology.index_map(1).size_local, dtype=np.int32)
    labels = (1000 * mesh.compute_midpoints(s.mesh, 1, cells)[:, 0]).astype(np.int32)
    part = ufl.Measure("dx", subdomain_data=mesh.meshtags(s.mesh, 1, cells, labels))
    loads = [stw.Source(inner(k + 0.5, s.w) * part(k), np.sin) for k in range(1000)]
    found = probe(stw.solve(wave(s, load=loads), TIME))
    assert len(signatures) <= 3  # UFL orders Constants by the digits of their counts
    steps = fem.Function(fem.functionspace(s.mesh, ("DG", 0)))
    steps.interpolate(lambda x: 1000 * x[0])
    whole = stw.Source(inner(steps, s.w) * dx, np.sin)
    assert gap(found, probe(stw.solve(wave(s, load=whole), TIME))) < 1e-11


@pytest.mark.parametrize("separates", [True, False])
def test_many_integrals_of_one_form_and_their_gradient(separates, signatures):
    s, weights = line(), 1.5 + np.arange(300 if separates else 40)
    control = constant(s.mesh, 2.0)
    shape = control * (ufl.cos(s.t) * s.x[0] if separates else ufl.cos(s.t * s.x[0]))
    misfit = stw.TraceMisfit([0.5], [1.0], [[0.0]])

    def gradient(load):
        value, (slope,) = stw.gradient(wave(s, load=load), TIME, misfit, [control])
        return value, slope.item()

    found = gradient(sum(inner(weight * shape, s.w) * dx for weight in weights))
    assert len(signatures) <= 3
    assert found == pytest.approx(gradient(inner(weights.sum() * shape, s.w) * dx), rel=1e-11)
