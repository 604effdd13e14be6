"""The transposed equations of one slab. The numbers are those of docs/method.md."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx.linalg.stage_solver import StageSolver
from stwave_dolfinx.loads.load import Load
from stwave_dolfinx.scheme.operators import Operators
from stwave_dolfinx.scheme.polynomial import SlabPolynomial
from stwave_dolfinx.scheme.stages import responses, seen_weights
from stwave_dolfinx.temporal.schedule import Step


class Adjoint(NamedTuple):
    """A misfit's derivatives through one slab.

    Attributes:
        u, momentum, memory: ū, m̄ and the adjoint of the memory at the slab's start.
        pairs: The name of a matrix K, and rows of tests and trials: δvalue += Σ testᵀ δK trial.
        loads: The start and end of an interval, and the weights of δF's moments on it.
    """

    u: NDArray
    momentum: NDArray
    pairs: list[tuple[str, NDArray, NDArray]]
    loads: list[tuple[float, float, NDArray]]
    memory: tuple[NDArray, ...] = ()


def step_back(
    operators: Operators,
    load: Load,
    solver: StageSolver,
    step: Step,
    slab: SlabPolynomial,
    later: Adjoint,
    sigma: NDArray,
) -> Adjoint:
    """The adjoint on a linear slab and at its start. Collective.

    Args:
        later: The adjoint at the slab's end.
        sigma: The derivatives of the slab's own samples by u₀ and by each d_j.
    """
    tableau, h, a, b = step.tableau, step.length, step.tableau.a, step.tableau.b
    terms = list(zip(operators.memory.terms, responses(operators, step), later.memory, strict=True))
    momentum = later.momentum.copy()
    momentum[operators.without_momentum] = 0

    # Formula (11)
    u, force = later.u, operators.stiffness.apply(momentum, transposed=True)
    if operators.damping is not None:
        u = u - operators.damping.apply(momentum, transposed=True)
    rho = sigma[1:] + np.column_stack([h * b, -(h**2) * b @ a]) @ [u, force]
    for term, response, adjoint in terms:
        force = term.block.apply(momentum[term.dofs], transposed=True)
        weights = np.vstack([response.memory, -h * b @ response.output])[:, term.depth :]
        rho[:, term.dofs] += weights.T @ np.vstack([adjoint, force])
    mu = solver.solve(operators.operator, tableau, step, rho, transposed=True)

    # Formulas (12) to (14)
    z, d = h * (a.T @ mu + np.outer(b, momentum)), slab.stage_derivatives
    weights = tableau.load_weights.T @ mu
    weights[0] += momentum
    loads = [(slab.first.t, slab.last.t, seen_weights(operators, load, tableau, weights))]
    pairs = [("mass", -mu, d), ("damping", -z, d), ("stiffness", -z, slab.first.u + h * a @ d)]
    memory = []
    for (term, response, adjoint), x in zip(terms, slab.first.memory, strict=True):
        pairs.append((term.name, -z, term.spread(response.output @ term.inputs(x, d))))
        tests = response.output[:, : term.depth].T @ z[:, term.dofs]
        forces = term.block.apply_to_each(tests, transposed=True)
        memory.append(response.memory[:, : term.depth].T @ adjoint - forces)
    u = later.u + sigma[0] - operators.stiffness.apply(z.sum(axis=0), transposed=True)
    return Adjoint(u, momentum + mu.sum(axis=0), pairs, loads, tuple(memory))
