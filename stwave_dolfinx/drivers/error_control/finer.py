"""A problem stated again on spaces one degree higher, and where the two runs are compared.

These have no next degree, and are refused: Crouzeix–Raviart, enriched and custom elements, vertex
or custom quadrature, a `MultiPointConstraint`, and a run that was resumed with a convolution or a
layer.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from stwave_dolfinx._core.arguments import replaced
from stwave_dolfinx.problem.dirichlet import Dirichlet, dofs_of, space_of_bc
from stwave_dolfinx.problem.loads import Loads
from stwave_dolfinx.problem.sources import PointSource, Source
from stwave_dolfinx.problem.wave_problem import WaveProblem
from stwave_dolfinx.results.run import Run
from stwave_dolfinx.scheme.compiled import CompiledProblem
from stwave_dolfinx.scheme.operators import Operators
from stwave_dolfinx.scheme.slabs.polynomial import SlabPolynomial
from stwave_dolfinx.spaces import dofs
from stwave_dolfinx.spaces.blocks import each, is_blocked, mesh_of
from stwave_dolfinx.spaces.layout import Layout
from stwave_dolfinx.spaces.next_degree import (
    carried_dofs,
    next_element,
    next_quadrature_degree,
    refusal,
    same_part,
)
from stwave_dolfinx.temporal.polynomials import inverse_norms


def finer_problem(problem: CompiledProblem, stated: Loads, initial: dict[str, Any]) -> WaveProblem:
    """State a problem again on spaces one degree higher, or raise if that cannot be. Collective.

    Args:
        stated: The problem's load, as the run has read it.
        initial: Its u0 and v0, by their names.
    """
    statement = problem.statement
    finer = _Finer(problem)
    matrices = {name: finer.form(name, form) for name, form in statement.matrices.items()}
    for name, form in statement.varying.items():
        matrices[name] = matrices.get(name, 0) + finer.form(name, form)
    loads = [finer.load(load) for load in stated.items]
    loads += [replaced(wave, space=finer.space(wave.space)) for wave in stated.incident.values()]
    bcs = [finer.condition(bc) for bc in statement.bcs.values()]
    for name, equations in statement.constraints.items():
        if equations.remake is None:
            raise refusal(f"{name}, a MultiPointConstraint,")
        bcs.append(equations.remake(finer.space(equations.space)))
    forms = {name: finer.form(name, form) for name, form in statement.nonlinear_forms.items()}
    nonlinear = None
    if forms:
        symbols = [function for functions in finer.unknowns for function in each(functions)]
        nonlinear = replaced(
            statement.nonlinear, unknowns=finer.unknowns, symbols=symbols, forms=forms
        )
    arguments: dict[str, Any] = {
        "stiffness": None,
        "convolutions": [
            replaced(term, form=finer.form(name, term.form))
            for name, term in statement.convolutions.items()
        ],
        "pml": statement.pml,
        "nonlinear": nonlinear,
    }
    arguments |= matrices | initial | problem.compiler.options
    return WaveProblem(load=loads, t=statement.t, bcs=bcs, **arguments)


def mode_pairs(
    low: SlabPolynomial, high: SlabPolynomial
) -> Iterator[tuple[NDArray, NDArray, float]]:
    """For each Legendre polynomial, its coefficients in two slabs and its mean square.

    Each coefficient is an array (owned dofs,) of its own slab's space.
    """
    padded = np.pad(low.modes(), ((0, high.degree - low.degree), (0, 0)))
    return zip(padded, high.modes(), 1 / inverse_norms(high.degree), strict=True)


def outside_shells(run: Run, space: fem.FunctionSpace) -> NDArray[np.bool_]:
    """Which of this rank's cells of a block lie in no shell of an incident wave, (cells,)."""
    is_outside = np.ones(len(space.dofmap.list), bool)
    for name, wave in run.problem.statement.loads.incident.items():
        if run.layout.spaces[run.layout.block_of(wave.space)] == space:
            is_outside[run.shells[name].mixed] = False
    return is_outside


def padding(operators: Operators) -> NDArray[np.bool_]:
    """Which owned dofs are held and occur in no term, (owned dofs,). Collective.

    They fill up a field of a mixed element that exists on only a part of the mesh.
    """
    is_unused = np.all([K.empty_rows() for K in operators.pencil.matrices], axis=0)
    is_unused[operators.forms.layout.dependent] = False
    return is_unused & ~operators.free


class _Finer:
    """Carries the parts of a problem to spaces one degree higher.

    Attributes:
        unknowns: The new Functions that stand for the unknowns in the nonlinear forms.
    """

    def __init__(self, problem: CompiledProblem) -> None:
        self._old = old = problem.layout
        spaces = [fem.functionspace(s.mesh, next_element(s.ufl_element())) for s in old.spaces]
        self._new = new = Layout(
            ufl.MixedFunctionSpace(*spaces) if is_blocked(old.space) else spaces[0]
        )
        nonlinear = problem.statement.nonlinear
        self.unknowns = tuple(
            new.new_functions() for _ in (nonlinear.unknowns if nonlinear else ())
        )
        old_symbols = [*old.arguments(0), *old.arguments(1), *problem.statement.symbols]
        new_symbols = [
            *new.arguments(0),
            *new.arguments(1),
            *(f for functions in self.unknowns for f in each(functions)),
        ]
        self._substitutes = dict(zip(old_symbols, new_symbols, strict=True))

    def space(self, subspace: fem.FunctionSpace) -> fem.FunctionSpace:
        """The counterpart of a space of the problem, or of a part of one."""
        return same_part(subspace, self._new.spaces[self._old.block_of(subspace)])

    def form(self, name: str, form: ufl.Form) -> ufl.Form:
        """Carry a form over. A rule that the user fixed is raised to suit the next degree."""
        integrals = []
        for integral in ufl.replace(form, self._substitutes).integrals():
            metadata = dict(integral.metadata())
            if metadata.get("quadrature_rule") in ("vertex", "custom"):
                raise refusal(f"the {metadata['quadrature_rule']} quadrature of {name}")
            if metadata.get("quadrature_degree", -1) >= 0:
                functions = ufl.Form([integral]).coefficients()
                if any(f.ufl_element().has_custom_quadrature for f in functions):
                    raise refusal(f"the Function of {name} on a quadrature element")
                degree = metadata["quadrature_degree"]
                metadata["quadrature_degree"] = degree + 2
                if integral.integral_type() == "cell":
                    cell = mesh_of(integral).basix_cell()
                    rule = metadata.get("quadrature_rule", "default")
                    metadata["quadrature_degree"] = next_quadrature_degree(cell, rule, degree)
            integrals.append(integral.reconstruct(metadata=metadata))
        return ufl.Form(integrals)

    def load(self, load: ufl.Form | Source | PointSource) -> Any:
        """Carry one item of the load over."""
        if isinstance(load, PointSource):
            return replaced(load, space=self.space(load.space))
        if isinstance(load, Source):
            return replaced(load, form=self.form("load", load.form))
        return self.form("load", load)

    def condition(self, bc: Dirichlet | fem.DirichletBC) -> Dirichlet:
        """Carry a boundary condition of either kind over, as a `Dirichlet`."""
        root = space_of_bc(bc, self._old.space)
        if not isinstance(bc, Dirichlet):
            values = fem.Function(root)
            bc.set(values.x.array)
            chosen = dofs_of(bc)  # which may be a single component of each block
            bc = replaced(Dirichlet(root, values, dofs=chosen // root.dofmap.bs), dofs=chosen)
        space = self.space(bc.space)
        if bc.facets is None:
            return replaced(bc, space=space, dofs=carried_dofs(root, self.space(root), bc.dofs))
        blocks = fem.locate_dofs_topological(space, space.mesh.topology.dim - 1, bc.facets)
        return replaced(bc, space=space, dofs=dofs.unrolled(blocks, space.dofmap.bs))
