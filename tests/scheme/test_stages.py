"""The stage equations as objects, and the protocols behind which their solvers stand."""

from dataclasses import replace

import numpy as np
import pytest
from problems import WORLD, discretised, gap, line, probe, rich
from scipy import linalg

import stwave_dolfinx as stw
from stwave_dolfinx._core.collective import largest
from stwave_dolfinx._core.info import Info
from stwave_dolfinx.linalg.direct import method
from stwave_dolfinx.linalg.iterative import krylov
from stwave_dolfinx.linalg.operator import Term
from stwave_dolfinx.linalg.solvers import LinearSolvers
from stwave_dolfinx.scheme.slabs.stages import StageEquations
from stwave_dolfinx.temporal.schedule import Step, Workload
from stwave_dolfinx.temporal.tableau import gauss_tableau

TIME = stw.TimeSpace.uniform(1.0, 4, 4)


def test_the_solution_of_the_papers_system_has_no_residual():
    problem = rich(line())
    operators, data = discretised(problem)
    for slab in stw.solve(problem, TIME, solver=stw.KroneckerSolver()).polynomials:
        first, step = slab.first, Step(slab.last.t, 4, 0.25, 0.0)
        equations = StageEquations(operators, data, first.t, first.u[operators.constrained], step)
        residual = operators.free * equations.right_hand_side(first, operators.stiffness @ first.u)
        before = largest(WORLD, residual)
        after = largest(WORLD, residual - equations.product(slab.stage_derivatives))
        assert after < 1e-11 * before


@pytest.mark.parametrize("degree", [3, 10])
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("kind", ["DirectSolver", "IterativeSolver"])
def test_a_term_whose_function_is_no_power(kind, degree, transposed):
    def relaxation(s):
        return np.linalg.solve(np.eye(len(s)) + 3 * s, s @ s)

    system = discretised(rich(line()))[0]
    terms = (*system.pencil.terms, Term(system.stiffness, relaxation))
    operator, a = replace(system.pencil, terms=terms), 0.3 * gauss_tableau(degree).a
    known = operator.free * np.random.default_rng(0).normal(size=(degree, len(operator.free)))
    solver = LinearSolvers(kind, rtol=1e-12).for_slabs(
        operator, Workload(degree, 1, 1, 0.3), Info()
    )
    rhs = operator.apply_stages(a.T if transposed else a, known)
    found = solver.solve_slab(operator, Step(0.3, degree, 0.3, 0.0), rhs, transposed)
    assert largest(WORLD, found - known) < 1e-8


@pytest.mark.serial
def test_a_new_factorisation_and_a_new_preconditioner(monkeypatch):
    made = []

    class Dense:
        def __init__(self, operator, options):
            self.operator = operator

        def factorise(self, request):
            made.append(DenseFactorisation(self.operator.shifted(request.shift).toarray()))
            return made[-1]

    class DenseFactorisation:
        def __init__(self, matrix):
            self.lu = linalg.lu_factor(matrix)

        def solve(self, rhs, transposed=False):
            return linalg.lu_solve(self.lu, rhs, int(transposed))

        def close(self):
            del self.lu

    class Jacobi:
        def __init__(self, operator, modulus, scaling, options):
            self.diagonal = operator.diagonal(modulus)
            made.append(self)

        @staticmethod
        def suits(operator, modulus):
            return True

        def apply(self, x, transposed):
            return x / self.diagonal

        def close(self):
            del self.diagonal

    problem = rich(line())
    expected = probe(stw.solve(problem, TIME))
    monkeypatch.setattr(method, "FACTORISERS", (Dense, *method.FACTORISERS))
    monkeypatch.setattr(krylov, "PRECONDITIONERS", (Jacobi, *krylov.PRECONDITIONERS))
    for solver in (stw.DirectSolver(), stw.IterativeSolver(petsc_options={"ksp_type": "gmres"})):
        assert gap(probe(stw.solve(problem, TIME, solver=solver)), expected) < 1e-8
    assert [type(item) for item in made] == [DenseFactorisation, DenseFactorisation, Jacobi]
