"""Problems with features drawn at random, as numbers without units, and as a `WaveProblem`.

One or two fields live on the unit square, and are held on its left side.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from numpy.polynomial import Polynomial
from problems import IS_COMPLEX, constant
from scipy import interpolate
from ufl import grad, inner

import stwave_dolfinx as stw
from stwave_dolfinx._core.compat import TAKES_BLOCKED_FORMS

DURATION, CELLS, LAYER = 0.6, (4, 4), 0.75
ELEMENT = basix.ufl.element("Lagrange", "quadrilateral", 2)
RAMP = Polynomial([0, 0, 0, 0, 8, -10])
SAMPLES = np.linspace(0, DURATION, 13)
RECORD = interpolate.make_interp_spline(SAMPLES, RAMP(SAMPLES))
MASS, DAMPING, STIFFNESS = ([1, 0, 0], [1]), ([1, 0], [1]), ([1], [1])

# Each integral, and the power of length in it. `x` has no unit, and `inside` is 0 in the layer.
SHAPES = {
    "plain": (2, lambda s, u, w: inner(u, w) * s.dx),
    "graded": (2, lambda s, u, w: inner(s.grading * u, w) * s.dx),
    "laplace": (0, lambda s, u, w: inner(grad(u), grad(w)) * s.dx),
    "wall": (1, lambda s, u, w: inner(u, w) * s.top),
}
LOADS = {
    "separable": lambda s, t: ufl.sin(5 * t) ** 3 * (1 + s.x[1]) * s.inside,
    "general": lambda s, t: ufl.sin(5 * t * (s.x[0] + s.x[1])) ** 3 * s.inside,
}


class Term(NamedTuple):
    """value · shape(H(∂t) u[trial], w[test])"""

    transfer: tuple
    test: int
    trial: int
    value: float
    shape: str


def path(t):
    """That of a moving source. It stays in one cell, so its load is smooth."""
    return np.column_stack([0.3 + 0.25 * t, 0.55 + 0.1 * t])


def bump(x):
    """An initial value that fits all constraints, and is zero in the layer."""
    return 20 * np.maximum(x[0] * (LAYER - x[0]), 0) * x[1] * (1 - x[1])


def edges(domain, where, length=1.0):
    return mesh.locate_entities_boundary(domain, 1, lambda x: where(x / length))


def left(x):
    return x[0] < 0.01


def platen(x):
    return (x[1] > 0.99) & (abs(x[0] - 0.375) < 0.13)


class Square:
    """The mesh, and what the forms need of it."""

    def __init__(self, comm, length=1.0):
        corners, kind = [(0, 0), (length, length)], mesh.CellType.quadrilateral
        self.mesh = mesh.create_rectangle(comm, corners, CELLS, kind)
        self.x = ufl.SpatialCoordinate(self.mesh) / constant(self.mesh, length)
        top = np.sort(edges(self.mesh, lambda x: x[1] > 0.99, length))
        self.dx = ufl.dx(self.mesh, degree=5)
        self.top = ufl.ds(1, domain=self.mesh, subdomain_data=mesh.meshtags(self.mesh, 1, top, 1))
        cells = fem.functionspace(self.mesh, ("DG", 0))
        self.inside, self.grading = fem.Function(cells), fem.Function(cells)
        self.inside.interpolate(lambda x: x[0] < LAYER * length)
        self.grading.interpolate(lambda x: 1 + x[1] / length / 2)


FEATURES = {
    "second field": ["wave", "fluid", "first order", "no mass"],
    "damping": ["rayleigh", "wall"],
    "convolution": ["prony", "debye", "lorentz", "impedance"],
    "layer": ["plain", "sponge"],
    "nonlinear": ["potential", "drag", "momentum"] * (not IS_COMPLEX),
    "varying": ["stiffness", "damping"],
    "driven": ["ufl", "callable"],
    "periodic": [1, -1],
    "tied": [True],
    "load": ["separable", "general", "record", "moving"],
    "start": ["values", "static"],
    "origin": [-0.3, 7.0],
    "degree": [8, 9, 12],
    "slabs": ["uneven", "degrees", "adaptive", "dissipative"],
    "solver": ["direct", "iterative", "auto", "mumps", "kronecker"],
}
NONLINEAR = {"potential": 2.0, "drag": 0.02, "momentum": 0.3}
CONVOLUTIONS = {
    "prony": (([0.2, 0], [0.2, 1]), "laplace"),
    "debye": (([1, 0, 0], [0.3, 1]), "plain"),
    "lorentz": (([25, 0, 0], [1, 2, 25]), "plain"),
    "impedance": (([1, 0, 0], [0.05, 0.8, 3]), "wall"),
}


@dataclass
class Draw:
    """A problem without units. A feature that was not drawn is None."""

    features: dict
    rng: np.random.Generator
    terms: list = field(default_factory=list)

    def __getitem__(self, name):
        return self.features.get(name)

    @property
    def fields(self):
        return range(2 if self["second field"] else 1)

    def add(self, transfer, test, trial, value, shape):
        self.terms.append(Term(transfer, test, trial, value * self.rng.uniform(0.8, 1.2), shape))


def draw(seed):
    """Three to seven features, and the terms that they ask for."""
    rng = np.random.default_rng(seed)
    names = [name for name, choices in FEATURES.items() if choices]
    chances = np.array([4 if name == "second field" else 1 for name in names])
    names = rng.choice(names, rng.integers(3, 8), replace=False, p=chances / chances.sum())
    d = Draw({str(name): rng.choice(FEATURES[name]).item() for name in sorted(names)}, rng)
    d.is_blocked = bool(rng.integers(2) and d["second field"] and TAKES_BLOCKED_FORMS)
    d.loaded, d.tied, d.driven, d.lossy = rng.choice(d.fields, 4).tolist()

    d.add(MASS, 0, 0, 1, "graded")
    d.add(STIFFNESS, 0, 0, 0.5, "laplace")
    second = d["second field"]
    if second in ("wave", "fluid"):
        d.add(MASS, 1, 1, 1, "plain")
    if second:
        d.add(STIFFNESS, 1, 1, {"no mass": -0.5, "first order": 0.05}.get(second, 0.4), "laplace")
    if second == "first order":
        d.add(DAMPING, 1, 1, 1, "plain")
        d.terms += [Term(STIFFNESS, 0, 1, -1.0, "plain"), Term(DAMPING, 1, 0, 1.0, "plain")]
    elif second == "fluid":
        d.terms += [Term(STIFFNESS, 0, 1, -0.5, "plain"), Term(MASS, 1, 0, 0.5, "plain")]
    elif second:
        d.terms += [
            Term(STIFFNESS, i, 1 - i, 0.2, shape) for i in (0, 1) for shape in ("laplace", "plain")
        ]

    if d["damping"]:
        d.add(DAMPING, 0, 0, *{"rayleigh": (0.01, "laplace"), "wall": (0.5, "wall")}[d["damping"]])
    if d["convolution"]:
        transfer, shape = CONVOLUTIONS[d["convolution"]]
        i = d.lossy if second in ("wave", "fluid") or d["convolution"] == "prony" else 0
        d.add(transfer, i, i, -0.2 if i and second == "no mass" else 0.2, shape)
    return d


class Units(NamedTuple):
    length: float
    time: float
    energy: float
    fields: np.ndarray

    @classmethod
    def random(cls, rng):
        return cls(*10 ** rng.uniform([-6, -12, -12], [5, 8, 12]), 10 ** rng.uniform(-9, 9, 2))


class Stated(Square):
    """A draw in some units. All numbers are Constants, so that other units compile nothing.

    Attributes:
        controls: Each coefficient and initial value that has a gradient.
    """

    def __init__(self, d, units, comm):
        super().__init__(comm, units.length)
        self.draw, self.units, self.controls = d, units, [self.grading]
        self.origin = units.time * (d["origin"] or 0.0)
        self.t = fem.Constant(self.mesh, 0.0)
        self.elapsed = (self.t - constant(self.mesh, self.origin)) / constant(self.mesh, units.time)
        self._make_spaces()
        forms, convolutions = self._linear_terms()
        self.problem = stw.WaveProblem(
            *forms[::2],
            damping=forms[1] or None,
            convolutions=convolutions,
            load=self._loads(),
            t=self.t,
            bcs=self._conditions(),
            pml=self._layer(),
            nonlinear=self._nonlinear(),
            u0=self._initial(units.fields[0]),
            v0=self._initial(units.fields[0] / units.time),
        )

    def _make_spaces(self):
        d = self.draw
        if d.is_blocked:
            self.members = [fem.functionspace(self.mesh, ELEMENT) for _ in d.fields]
            self.space, self.parts = ufl.MixedFunctionSpace(*self.members), self.members
        else:
            element = basix.ufl.mixed_element([ELEMENT] * 2) if d["second field"] else ELEMENT
            self.space = fem.functionspace(self.mesh, element)
            self.members = [self.space]
            self.parts = (
                [self.space.sub(i) for i in d.fields] if d["second field"] else [self.space]
            )
        self.u, self.w = ufl.TrialFunctions(self.space), ufl.TestFunctions(self.space)

    def zero_field(self):
        functions = tuple(map(fem.Function, self.members))
        return functions if self.draw.is_blocked else functions[0]

    def _initial(self, size):
        if self.draw["start"] != "values":
            return None
        self.controls.append(function := fem.Function(self.members[0]))
        first = (
            function.sub(0) if self.draw["second field"] and not self.draw.is_blocked else function
        )
        first.interpolate(lambda x: size * bump(x / self.units.length))
        return (function, None) if self.draw.is_blocked else function

    def _factor(self, value, lengths, *fields, times=0):
        """A coefficient that makes an integral of these fields an energy."""
        units = self.units
        size = units.energy * units.time**times / units.length**lengths
        return constant(self.mesh, value * size / units.fields[list(fields)].prod())

    def _linear_terms(self):
        forms, convolutions, time = [0, 0, 0], [], self.units.time
        for term in self.draw.terms:
            lengths, shape = SHAPES[term.shape]
            order = len(term.transfer[0]) - 1 if len(term.transfer[1]) == 1 else 0
            factor = self._factor(term.value, lengths, term.test, term.trial, times=order)
            form = factor * shape(self, self.u[term.trial], self.w[term.test])
            self.controls.append(factor)
            if len(term.transfer[1]) == 1:
                forms[2 - order] += form
            else:
                transfer = [c * time ** np.arange(len(c))[::-1] for c in term.transfer]
                convolutions.append(stw.Convolution(form, tuple(transfer)))
        if kind := self.draw["varying"]:
            order = int(kind == "damping")
            self.controls.append(self._factor(2.0, 2, 0, 0, times=order))
            factor = self.controls[-1] * ufl.sin(4 * self.elapsed) ** 2
            forms[2 - order] += inner(factor * self.inside * self.u[0], self.w[0]) * self.dx
        return forms, convolutions

    def signal(self, function):
        return lambda t: function((t - self.origin) / self.units.time)

    def point_source(self, point, signal, i):
        force = self.units.energy / self.units.fields[i]
        if self.draw.is_blocked:
            return stw.PointSource(point, signal, force, space=self.members[i])
        direction = np.eye(2)[i] if self.draw["second field"] else 1.0
        return stw.PointSource(point, signal, force * direction)

    def _loads(self):
        d, i, length = self.draw, self.draw.loaded, self.units.length
        loads = [self.point_source(length * np.array([0.4, 0.3]), self.signal(RAMP), 0)]
        force = self._factor(5.0, 2, i)
        if d["start"] == "static" or d["load"] not in (None, "moving"):
            self.controls.append(force)
        if d["start"] == "static":
            loads.append(inner(force * self.inside, self.w[i]) * self.dx)
        if d["load"] in LOADS:
            loads.append(inner(force * LOADS[d["load"]](self, self.elapsed), self.w[i]) * self.dx)
        elif d["load"] == "record":
            record = stw.sampled(self.origin + self.units.time * SAMPLES, RAMP(SAMPLES))
            loads.append(stw.Source(inner(force * self.inside, self.w[i]) * self.dx, record))
        elif d["load"] == "moving":
            place = self.signal(lambda t: length * path(t))
            loads.append(self.point_source(place, self.signal(RAMP), i))
        return loads

    def _conditions(self):
        d, length = self.draw, self.units.length
        values, size = [0.0, 0.0], self.units.fields[d.driven]
        turns = 1 if d["periodic"] == -1 else 2
        if d["driven"] == "ufl":
            ramp = self.elapsed**4 * (RAMP.coef[4] + RAMP.coef[5] * self.elapsed)
            across = ufl.cos(constant(self.mesh, turns * np.pi) * self.x[1])
            values[d.driven] = constant(self.mesh, size) * ramp * across
        elif d["driven"]:
            ramp = self.signal(RAMP)
            values[d.driven] = lambda x, t: size * ramp(t) * np.cos(turns * np.pi * x[1] / length)
        side = edges(self.mesh, left, length)
        self.supports = [stw.Dirichlet(V, values[i], side) for i, V in enumerate(self.parts)]
        bcs = list(self.supports)
        if d["periodic"]:
            bcs += [stw.Periodic(V, (0, length), phase=d["periodic"]) for V in self.members]
        if d["tied"]:
            bcs.append(stw.Tied(self.parts[d.tied], edges(self.mesh, platen, length)))
        return bcs

    def _layer(self):
        if not self.draw["layer"]:
            return None
        length, sponge = self.units.length, 0.1 * (self.draw["layer"] == "sponge")
        speed, upper = 0.7 * length / self.units.time, (LAYER * length, length)
        return stw.PML((0, 0), upper, speed, reflection=0.1, sponge=sponge)

    def _nonlinear(self):
        if not (kind := self.draw["nonlinear"]):
            return None
        symbols = [tuple(map(fem.Function, self.members)) for _ in "uv"]
        symbols = symbols if self.draw.is_blocked else [only for (only,) in symbols]
        u, v = (x[0] if self.draw["second field"] else x for x in symbols)
        name, times, integrand = {
            "potential": ("potential", 0, u**4 / 4),
            "drag": ("force", 3, v**3 * self.w[0]),
            "momentum": ("momentum", 2, u**2 * v * self.w[0]),
        }[kind]
        factor = self._factor(NONLINEAR[kind], 2, 0, 0, 0, 0, times=times)
        self.controls.append(factor)
        return stw.Nonlinear(*symbols, **{name: factor * integrand * self.dx})
