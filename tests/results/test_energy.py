"""The energy is that of symmetric forms, in any units, or it is refused."""

import basix.ufl
import numpy as np
import pytest
import ufl
from problems import bump, complex_only, constant, line, symbols, unit_mesh, wave
from ufl import ds, dx, grad, inner

import stwave_dolfinx as stw

pytestmark = pytest.mark.ranks
TIME = stw.TimeSpace.uniform(1.0, 5, 4)


def pair(masses, stiffnesses, couplings, unit=1.0):
    """The energy of two coupled strings. The second field is measured in another unit."""
    element = basix.ufl.element("P", "interval", 2)
    s = symbols(unit_mesh("interval", 6), basix.ufl.mixed_element([element] * 2))
    units = np.outer([1, unit], [1, unit])
    M, K, C = (
        constant(s.mesh, units * matrix)
        for matrix in (np.diag(masses), np.diag(stiffnesses), np.fliplr(np.diag(couplings)))
    )
    stiffness = inner(K * s.u.dx(0), s.w.dx(0)) * dx + inner(C * s.u, s.w) * dx
    start = ufl.as_vector([s.x[0] * (1 - s.x[0]), 0])
    problem = wave(s, mass=inner(M * s.u, s.w) * dx, stiffness=stiffness, v0=start)
    return stw.solve(problem, TIME).energy()


@pytest.mark.parametrize("unit", [1.0, 1e-9, 1e9])
@pytest.mark.parametrize("couplings", [(3, 0), (3, -3), (3, 3.003)])
def test_a_coupling_that_is_not_symmetric_is_refused(couplings, unit):
    with pytest.raises(ValueError, match=r"not symmetric.*Integrals"):
        pair((1, 1), (1, 1), couplings, unit)


@pytest.mark.parametrize("unit", [1.0, 1e-9, 1e9])
@pytest.mark.parametrize(
    "forms",
    [
        ((1, 1), (1, 1), (3, 3 + 1e-12)),
        ((1, 1), (1, 1), (1e-17, 0)),
        ((1, 0), (1, -1), (3, 3)),
        ((1, 0), (1, 1), (3, -3)),
        ((1, 0), (1, 7), (3, -21)),
        ((1, 0), (1, 1), (0, 3)),
    ],
    ids=["rounding", "only rounding", "piezo", "sign", "factor", "derived field"],
)
def test_forms_that_are_symmetric_in_effect_conserve_it(forms, unit):
    assert pair(*forms, unit) == pytest.approx(1 / 60)


def test_a_soft_part_is_not_hidden_by_a_stiff_one():
    s = line()
    is_soft = ufl.conditional(ufl.real(s.x[0]) < 0.5, 1, 0)
    material = is_soft + 1e12 * (1 - is_soft)
    mass = material * inner(s.u, s.w) * dx
    stiffness = material * inner(grad(s.u), grad(s.w)) * dx
    assert stw.solve(wave(s, mass=mass, stiffness=stiffness, v0=bump), TIME)[0].energy() > 0
    stiffness += is_soft * inner(s.u.dx(0), s.w) * dx
    with pytest.raises(ValueError, match="not symmetric"):
        stw.solve(wave(s, mass=mass, stiffness=stiffness, v0=bump), TIME)[0].energy()


def test_constrained_rows_count_only_if_their_values_are_not_zero():
    s = line()
    stiffness = s.stiffness - inner(ufl.dot(grad(s.u), ufl.FacetNormal(s.mesh)), s.w) * ds
    assert stw.solve(wave(s, stiffness=stiffness, v0=bump), TIME).energy() == pytest.approx(4 / 15)
    moved = wave(s, stiffness=stiffness, bcs=[stw.Dirichlet(s.V, s.t**3)])
    with pytest.raises(ValueError, match="not symmetric"):
        stw.solve(moved, TIME).energy()


@complex_only
@pytest.mark.parametrize("modulus", [1, 1 + 1e-3j])
def test_a_bloch_phase_is_no_asymmetry_and_hides_none(modulus):
    s = line()
    stiffness = constant(s.mesh, modulus) * s.stiffness
    bcs = [stw.Periodic(s.V, 1, phase=np.exp(0.7j))]
    energy = stw.solve(wave(s, stiffness=stiffness, bcs=bcs, v0=bump), TIME).energy()
    assert energy == pytest.approx(4 / 15, rel=1e-2)
    stiffness += inner(s.u.dx(0), s.w) * dx
    with pytest.raises(ValueError, match="not symmetric"):
        stw.solve(wave(s, stiffness=stiffness, bcs=bcs, v0=bump), TIME).energy()


@complex_only
@pytest.mark.parametrize("kind", ["Hermitian", "lossy"])
def test_complex_forms_have_an_energy(kind):
    s = line()
    hermitian = inner(s.u.dx(0) + 2j * s.u, s.w.dx(0) + 2j * s.w) * dx
    stiffness = hermitian if kind == "Hermitian" else (1 + 1e-3j) * s.stiffness
    energy = stw.solve(wave(s, stiffness=stiffness, v0=bump), TIME).energy()
    assert energy == pytest.approx(4 / 15, rel=1e-2)
