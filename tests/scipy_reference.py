"""A random problem without units, solved by SciPy on matrices that DOLFINx assembles."""

from functools import cached_property

from mpi4py import MPI

import numpy as np
import random_problems as rp
import ufl
from dense_modes import dense_sigmas
from dolfinx import fem, geometry
from scipy import integrate, linalg, optimize, signal

STEP = 1e-4  # of the differences in time


class Reference:
    """(M u′ + m)′ + C u′ + A u + f + memory = F, with u = free @ coordinates + lift · ramp."""

    def __init__(self, draw):
        self.draw, self.square = draw, rp.Square(MPI.COMM_SELF)
        self.V = fem.functionspace(self.square.mesh, rp.ELEMENT)
        self.x = self.V.tabulate_dof_coordinates().T
        self.n, self.fields = self.x.shape[1], np.eye(len(draw.fields))
        self._assemble()
        self._constrain()

    @cached_property
    def _solution(self):
        return integrate.solve_ivp(
            lambda t, y: self._evaluate(t, y)[0],
            (0, rp.DURATION),
            self._start(),
            "DOP853",
            dense_output=True,
            rtol=1e-9,
            atol=1e-11,
            max_step=rp.DURATION / 100,  # from rest, it would step beyond its stability
        ).sol

    def traces(self, points, times):
        """u and its velocity, each of the shape (times, points, fields)."""
        rows = np.array([self._point_load(point) for point in points])
        values = self._around(times, lambda u, *_: rows @ u.reshape(-1, self.n).T)
        return values[1], (values[2] - values[0]) / (2 * STEP)

    def reactions(self, times):
        """The force on the left side, of the shape (times, fields)."""
        sums = np.kron(self.fields, rp.left(self.x)).T
        values = self._around(times, lambda _, momentum, force: np.array([momentum, force]) @ sums)
        return (values[2, :, 0] - values[0, :, 0]) / (2 * STEP) - values[1, :, 1]

    def tones(self, points, frequencies):
        """The answer of small waves to the point source and the ramp, (tones, points, fields)."""
        rows = np.array([self._point_load(point) for point in points])
        answers = []
        for sigma in 2j * np.pi * frequencies:
            T = sigma**2 * self.M + sigma * self.C + self.A
            if self.memory:
                K, a, b, c = self.memory
                T += (c @ np.linalg.solve(sigma * np.eye(len(a)) - a, b)).item() * K
            load = self.free.T @ (self._first(self.source) - T @ self.lift)
            u = self.lift + self.free @ np.linalg.solve(self.free.T @ T @ self.free, load)
            answers.append(rows @ u.reshape(-1, self.n).T)
        return np.array(answers)

    def sigmas(self):
        """The σ of all modes of the linear terms."""
        M, C, A = (self.free.T @ K @ self.free for K in (self.M, self.C, self.A))
        memory = self.memory and (self.free.T @ self.memory[0] @ self.free, *self.memory[1:])
        return dense_sigmas(M, C, A, memory)

    def _around(self, times, measure):
        times = np.add.outer([-STEP, 0, STEP], times)
        return np.array(
            [[measure(*self._evaluate(t, self._solution(t))[1:]) for t in row] for row in times]
        )

    def _assemble(self):
        u, w, s = ufl.TrialFunction(self.V), ufl.TestFunction(self.V), self.square
        self.M, self.C, self.A = matrices = np.zeros((3, *[len(self.fields) * self.n] * 2))
        self.memory, shapes = None, {}
        for name, (_, shape) in rp.SHAPES.items():
            shapes[name] = _matrix(fem.form(shape(s, u, w)))
        for term in self.draw.terms:
            block = np.outer(self.fields[term.test], self.fields[term.trial])
            K = np.kron(block, term.value * shapes[term.shape])
            quotient, rest = np.polydiv(*term.transfer)
            matrices[3 - len(quotient) :] += quotient[:, None, None] * K
            if len(term.transfer[1]) > 1:
                self.memory = K, *signal.tf2ss(rest, term.transfer[1])[:3]
        inside = _matrix(fem.form(ufl.inner(s.inside * u, w) * s.dx))
        self.varying = np.kron(np.outer(self.fields[0], self.fields[0]), 2 * inside)
        self.weight = 5 * inside.sum(axis=1)
        self.t = rp.constant(s.mesh, 0.0)
        if kind := rp.LOADS.get(self.draw["load"]):
            self.load_form = fem.form(ufl.inner(kind(s, self.t), w) * s.dx)
        if kind := self.draw["nonlinear"]:
            self.symbols = a, b = fem.Function(self.V), fem.Function(self.V)
            integrand = {"potential": a**3 * w, "drag": b**3 * w, "momentum": a**2 * u * w}[kind]
            self.nonlinear = fem.form(integrand * s.dx)
        self.tree = geometry.bb_tree(s.mesh, 2)
        self.source = self._point_load([0.4, 0.3])

    def _constrain(self):
        d, x, identity = self.draw, self.x, np.eye(self.n)
        bases = []
        for i in d.fields:
            rows = [identity[rp.left(x)]]
            if d["periodic"]:
                bottom, top = (np.flatnonzero(abs(x[1] - y) < 0.01) for y in (0, 1))
                bottom, top = bottom[x[0, bottom].argsort()], top[x[0, top].argsort()]
                rows.append(identity[top] - d["periodic"] * identity[bottom])
            if d["tied"] and i == d.tied:
                rows.append(np.diff(identity[rp.platen(x)], axis=0))
            bases.append(linalg.null_space(np.vstack(rows)))
        self.free = linalg.block_diag(*bases)
        across = np.cos((1 if d["periodic"] == -1 else 2) * np.pi * x[1]) * rp.left(x)
        self.lift = np.kron(self.fields[d.driven], across) * bool(d["driven"])
        self.has_mass = (self.free.T @ self.M).any(axis=1)
        self.moves = self.has_mass | (self.free.T @ self.C).any(axis=1)

    def _point_load(self, point):
        point, basis = np.array([[*point, 0.0]]), fem.Function(self.V)
        near = geometry.compute_collisions_points(self.tree, point)
        cell = geometry.compute_colliding_cells(self.square.mesh, near, point).links(0)[:1]
        row = np.zeros(self.n)
        for dof in self.V.dofmap.cell_dofs(cell[0]):
            basis.x.array[:] = np.arange(self.n) == dof
            row[dof] = basis.eval(point, cell).real.item()
        return row

    def _load(self, t):
        d = self.draw
        load = self.weight * (d["start"] == "static")
        if d["load"] in rp.LOADS:
            self.t.value = t
            load = load + 5 * fem.assemble_vector(self.load_form).array.real
        elif d["load"] == "record":
            load = load + self.weight * rp.RECORD(t)
        elif d["load"] == "moving":
            load = load + rp.RAMP(t) * self._point_load(rp.path(t)[0])
        return np.kron(self.fields[d.loaded], load) + self._first(rp.RAMP(t) * self.source)

    def _first(self, values):
        return np.kron(self.fields[0], values)

    def _nonlinear_force(self, kind, u, v):
        if self.draw["nonlinear"] != kind:
            return 0.0
        for symbol, values in zip(self.symbols, (u, v), strict=True):
            symbol.x.array[:] = values[: self.n]
        return self._first(rp.NONLINEAR[kind] * fem.assemble_vector(self.nonlinear).array)

    def _mass(self, u):
        if self.draw["nonlinear"] != "momentum":
            return self.M
        self.symbols[0].x.array[:], mass = u[: self.n], self.M.copy()
        mass[: self.n, : self.n] += rp.NONLINEAR["momentum"] * _matrix(self.nonlinear)
        return mass

    def _start(self):
        d, P = self.draw, self.free
        u = v = self._first(rp.bump(self.x)) * (d["start"] == "values")
        memory = np.zeros((len(self.memory[1]) if self.memory else 0, len(u)))
        if d["start"] == "static":
            relaxed, A = np.zeros(0), self.A
            if self.memory:
                K, a, b, c = self.memory
                relaxed = -np.linalg.solve(a, b[:, 0])
                A = A + (c[0] @ relaxed) * K

            def residual(y):
                force = self._nonlinear_force("potential", P @ y, v)
                return P.T @ (A @ P @ y + force - self._load(0.0))

            u = P @ optimize.fsolve(residual, np.zeros(P.shape[1]), xtol=1e-9)
            memory = np.outer(relaxed, u)
        momentum = P[:, self.has_mass].T @ self._mass(u) @ v
        return np.concatenate([P[:, self.moves].T @ u, momentum, memory.ravel()])

    def _evaluate(self, t, y):
        """The rate of y; and u, the momentum and the force that changes it, on all dofs."""
        d, P, moves, has_mass = self.draw, self.free, self.moves, self.has_mass
        coordinates, momentum, memory = np.split(y, np.cumsum([moves.sum(), has_mass.sum()]))
        memory, changing = memory.reshape(-1, len(P)), np.sin(4 * t) ** 2 * self.varying
        A = self.A + changing * (d["varying"] == "stiffness")
        C = self.C + changing * (d["varying"] == "damping")
        force = self._load(t)
        if self.memory:
            force = force - self.memory[0] @ (self.memory[3][0] @ memory)

        # Each kind of dof has its own equation: for its value, its momentum, or its rate.
        u, Q = P[:, moves] @ coordinates + rp.RAMP(t) * self.lift, P[:, ~moves]
        u += Q @ np.linalg.solve(Q.T @ A @ Q, Q.T @ (force - A @ u))
        v, Q, M = rp.RAMP.deriv()(t) * self.lift, P[:, has_mass], self._mass(u)
        v += Q @ np.linalg.solve(Q.T @ M @ Q, momentum - Q.T @ M @ v)
        force -= A @ u + sum(self._nonlinear_force(kind, u, v) for kind in ("potential", "drag"))
        Q = P[:, moves & ~has_mass]
        v += Q @ np.linalg.solve(Q.T @ C @ Q, Q.T @ (force - C @ v))
        force -= C @ v

        rates = [P[:, moves].T @ v, P[:, has_mass].T @ force]
        if self.memory:
            rates.append((self.memory[1] @ memory + self.memory[2] * u).ravel())
        return np.concatenate(rates), u, M @ v, force


def _matrix(form):
    return fem.assemble_matrix(form).to_dense().real
