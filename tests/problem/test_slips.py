"""What a newcomer writes either works, or draws a message that names the remedy."""

import math
from itertools import product

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import (
    IS_COMPLEX,
    constant,
    gap,
    line,
    oscillator,
    probe,
    square,
    symbols,
    trace,
    uniform_source,
    unit_mesh,
    wave,
)
from submeshes import blocked_only, problem_of, seabed
from ufl import dx, inner

import stwave_dolfinx as stw

pytestmark = pytest.mark.ranks
TIME = stw.TimeSpace.uniform(1.0, 4, 4)


@pytest.mark.parametrize(
    "value",
    [
        lambda s: ufl.sin(3 * s.t),
        lambda s: ufl.exp(-((s.x[0] - s.t) ** 2)),
        lambda s: ufl.conditional(ufl.real(s.t) < 0.5, 1.0, 0.0),
        lambda s: s.t * s.x[0] * s.t,
        lambda s: 1 / (1 + s.t),
        lambda s: 1 + 3 * s.t,
        lambda s: s.x[0] * (s.x[0] - s.t),
        lambda s: ufl.dot(s.t * s.x, s.t * s.x),
    ],
)
def test_a_forgotten_t(value):
    s = line()
    s.t = constant(s.mesh, 0.0)
    form = inner(value(s), s.w) * dx
    for name, changes in [
        ("load", {"load": form}),
        ("load", {"load": stw.Source(form, np.sin)}),
        (r"bcs\[0\]", {"bcs": [stw.Dirichlet(s.V, value(s))]}),
    ]:
        with pytest.raises(ValueError, match=f"{name} .* as t="):
            wave(s, t=None, **changes)
        wave(s, t=constant(s.mesh, 0.0), **changes)
    with pytest.raises(ValueError, match=r"shots\[0\].* as t="):
        stw.Survey(wave(s, t=None), TIME, [form], stw.Receivers(s.V, [0.5], [1.0]))


@pytest.mark.parametrize("name", ["mass", "stiffness", "damping"])
def test_a_forgotten_t_in_a_bilinear_form(name):
    s = line()
    changes = {name: (2 + ufl.sin(constant(s.mesh, 0.0))) * s.mass}
    with pytest.raises(ValueError, match=f"{name} .* as t="):
        wave(s, t=None, **changes)
    wave(s, t=constant(s.mesh, 0.0), **changes)


def test_a_boundary_value_with_the_time_in_an_attribute():
    class Value:
        t = 2.0

        def __call__(self, x):
            return self.t + x[0]

    s, value = line(), Value()
    for function in (value, value.__call__):
        with pytest.raises(ValueError, match=r"attribute for the time.* arguments x and t"):
            stw.Dirichlet(s.V, function)
    problem = wave(s, u0=value, bcs=[stw.Dirichlet(s.V, lambda x: value(x))])
    assert trace(stw.solve(problem, TIME), [1.0]) == pytest.approx([2.5])


@pytest.mark.parametrize("kind", ["Integrals", "Receivers", "Envelope", "Writer"])
def test_a_forgotten_t_in_what_is_recorded(kind, folder):
    s = line()
    slab = stw.solve(wave(s, t=None, v0=1.0), TIME)[0]

    def record(expression):
        if kind == "Writer":
            with stw.Writer(folder / "u.xdmf", s.V, [0.1], expression=expression) as writer:
                writer.write(slab)
        elif kind == "Integrals":
            stw.Integrals(s.V, lambda u, v: expression(u) * dx, [0.1]).record(slab)
        else:
            points = [[0.5]] * (kind == "Receivers")
            getattr(stw, kind)(s.V, *points, [0.1], expression=expression).record(slab)

    zero = constant(s.mesh, 0.0)
    with pytest.raises(ValueError, match="pass it to WaveProblem as t="):
        record(lambda u: (u - ufl.sin(zero)) ** 2)
    record(lambda u: (u - zero) ** 2)


def test_other_constants_are_not_taken_for_time():
    s = line()
    f, width, excess = (constant(s.mesh, value) for value in (0.0, 0.1, 0.0))
    load = (inner(f * ufl.exp(-s.x[0] / width) / 2 + f, s.w) + inner(1 + width, s.w)) * dx
    load += inner(ufl.as_vector([f]), ufl.grad(s.w)) * dx
    bcs, mass = [stw.Dirichlet(s.V, f * (1 + s.x[0]))], (1 + excess) * s.mass
    assert probe(stw.solve(wave(s, t=None, mass=mass, load=load, bcs=bcs), TIME)).any()


def test_a_poissons_ratio_of_zero_is_not_taken_for_time():
    s = line()

    def heated_bar(nu, load=1.0):
        modulus = (1 - nu) / ((1 + nu) * (1 - 2 * nu))
        stress = load * s.x[0] / (1 - 2 * nu)
        return wave(
            s,
            t=None,
            stiffness=modulus * s.stiffness,
            damping=ufl.sqrt(modulus) * s.mass,
            load=inner(stress, s.w.dx(0)) * dx,
        )

    zero = constant(s.mesh, 0.0)
    found, expected = (probe(stw.solve(heated_bar(nu), TIME)) for nu in (zero, 0.0))
    assert gap(found, expected) < 1e-12
    with pytest.raises(ValueError, match=r"load .* as t="):
        heated_bar(zero, load=ufl.sin(zero))


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron"])
@pytest.mark.parametrize("place", [0.0, 0.5])
def test_dofs_given_as_facets(cell, place):
    s = symbols(unit_mesh(cell, 4 if cell == "tetrahedron" else 8), ("Lagrange", 1))

    def plane(x):
        return np.isclose(x[0], place)

    with pytest.raises((ValueError, stw.WaveWarning), match="pass them as dofs="):
        stw.Dirichlet(s.V, 0.0, fem.locate_dofs_geometrical(s.V, plane))
    stw.Dirichlet(s.V, 0.0, mesh.locate_entities(s.mesh, s.mesh.topology.dim - 1, plane))


@pytest.mark.parametrize("kind", [lambda V, facets: stw.Dirichlet(V, 0.0, facets), stw.Tied])
def test_a_short_inner_line_is_not_taken_for_dofs(kind):
    """On some of these lines, each facet happens to have the index of a boundary dof."""
    s = symbols(unit_mesh("triangle", 6), ("Lagrange", 2))
    for axis, place, middle in product((0, 1), range(1, 6), range(1, 6)):

        def two_facets(x, axis=axis, place=place, middle=middle):
            return np.isclose(6 * x[axis], place) & (abs(6 * x[1 - axis] - middle) < 1.1)

        kind(s.V, mesh.locate_entities(s.mesh, 1, two_facets))


def test_dofs_given_to_tied():
    s = symbols(unit_mesh("triangle", 8), ("Lagrange", 1))
    with pytest.raises((ValueError, stw.WaveWarning), match=r"Tied takes .* mesh.locate_entities"):
        stw.Tied(s.V, fem.locate_dofs_geometrical(s.V, lambda x: np.isclose(x[0], 0)))


@pytest.mark.parametrize("tags", [[1], (1, 2), [1, 2, 3, 4], np.repeat([1, 2], 4)])
def test_tags_given_as_facets(tags):
    with pytest.warns(stw.WaveWarning, match=r"pass facet_tags.find\(tag\)"):
        stw.Dirichlet(square().V, 0.0, tags)


@pytest.mark.serial
def test_indices_that_cannot_be_facets_are_refused():
    s = symbols(unit_mesh("triangle", 16), ("Lagrange", 1))
    dofs = fem.locate_dofs_geometrical(s.V, lambda x: np.isclose(x[0], 0))
    with pytest.raises(ValueError, match="pass them as dofs="):
        stw.Dirichlet(s.V, 0.0, dofs)
    with pytest.raises(ValueError, match=r"pass facet_tags.find\(tag\)"):
        stw.Dirichlet(s.V, 0.0, np.repeat([1, 2], 8))
    with pytest.warns(stw.WaveWarning, match="look like dofs"):  # scattered, which may be meant
        stw.Dirichlet(s.V, 0.0, np.arange(100, 700, 50))


@blocked_only
@pytest.mark.serial
@pytest.mark.filterwarnings("ignore:.* takes the indices of facets")
def test_many_facets_of_the_parent_are_refused():
    s = seabed(cells=16)
    index_map = s.Q.mesh.topology.index_map(2)
    wrong = s.facets[s.facets < 2 * index_map.size_local]
    with pytest.raises(ValueError, match="Locate them on the submesh"):
        problem_of(s, [stw.Dirichlet(s.Q, 0.0, wrong)])


def test_a_tag_or_its_meshtags_is_refused_with_the_remedy():
    s = square()
    for facets in (1, mesh.meshtags(s.mesh, 1, np.zeros(1, np.int32), 1)):
        with pytest.raises(TypeError, match=r"facet_tags.find\(tag\)"):
            stw.Dirichlet(s.V, 0.0, facets)


def test_a_pulse_between_all_gauss_points():
    s = line()
    distance = ufl.real(s.x[0] - 1e4 * (s.t - 0.3))
    problem = wave(s, load=inner(ufl.conditional(abs(distance) < 0.1, 1.0, 0.0), s.w) * dx)
    with pytest.warns(stw.WaveWarning, match="solution is zero.*shorter slabs"):
        assert len(list(stw.march(problem, TIME))) == 4


@pytest.mark.parametrize(
    ("single", "arrays"),
    [
        (lambda t: 1 if t < 0.3 else 0.5, lambda t: np.where(t < 0.3, 1, 0.5)),
        (math.sin, np.sin),
        (lambda t: np.sum(np.sin(t)), np.sin),
        (lambda t: np.sin(t * np.array([1, 2])).sum(), lambda t: np.sin(t) + np.sin(2 * t)),
    ],
)
def test_a_signal_of_one_time(single, arrays):
    for source in (uniform_source, lambda g: lambda s: stw.PointSource([0.4], g)):
        found, expected = (
            trace(stw.solve(oscillator(load=source(g)).problem, TIME), [0.6, 1.0])
            for g in (single, arrays)
        )
        assert gap(found, expected) < 1e-12


def test_a_boundary_value_of_x_alone():
    s = square()
    problem = wave(s, bcs=[stw.Dirichlet(s.V, lambda x: 1 + x[0])], u0=1 + s.x[0])
    assert stw.solve(problem, TIME).errors(1 + s.x[0]).l2 < 1e-12


def test_boundary_values_whose_time_is_in_doubt():
    class Tutorial:
        t = 0.0

        def __call__(self, x):
            return self.t * x[0]

    V = line().V
    with pytest.raises(ValueError, match="arguments x and t"):
        stw.Dirichlet(V, Tutorial())
    with pytest.raises(TypeError, match=r"its argument 'k'.*\(x, \*, k=...\)"):
        stw.Dirichlet(V, lambda x, k=2: k * x[0])
    assert not stw.Dirichlet(V, lambda x, *, k=2: k * x[0]).takes_time
    with pytest.warns(stw.WaveWarning, match="its argument 'tau'"):
        assert stw.Dirichlet(V, lambda x, tau=0.0: tau * x[0]).takes_time
    with pytest.raises(TypeError, match="lambda x, t"):
        stw.Dirichlet(V, lambda t: np.sin(t))


@pytest.mark.parametrize(
    ("fail", "kind"),
    [(lambda *_: {}["a"], KeyError), (lambda x, *_: math.sin(x) + None, TypeError)],
)
def test_an_error_in_a_callable_names_its_argument(fail, kind):
    s = line()
    for name, changes in {
        "u0": {"u0": fail},
        "v0": {"v0": fail},
        "the value of bcs[1]": {"bcs": [stw.Dirichlet(s.V), stw.Dirichlet(s.V, fail)]},
        "the signal of a Source": {"load": uniform_source(fail)(s)},
        "the signal of PointSource((0.5,)": {"load": stw.PointSource([0.5], fail)},
    }.items():
        with pytest.raises(kind) as caught:
            stw.solve(wave(s, **changes), TIME)
        text = " ".join([str(caught.value), *getattr(caught.value, "__notes__", [])])
        assert f"came from {name}" in text


def test_the_fault_of_a_signal_for_single_times_is_not_hidden():
    s = line()
    load = stw.PointSource([0.5], lambda t: {}["a"] if t > 0 else 0.0)
    with pytest.raises(KeyError):
        stw.solve(wave(s, load=load), TIME)


def test_the_norm_needs_no_t_and_slabs_have_indices():
    solution = stw.solve(oscillator(t=None, u0=1.0).problem, stw.TimeSpace.uniform(1.0, 8, 8))
    assert solution.errors(0) == pytest.approx(np.array([1, 2 * np.pi]) / 2**0.5)
    assert [solution[0].end, solution[-1].end, len(solution[2:5])] == [0.125, 1.0, 3]
    with pytest.raises(IndexError):
        solution[8]
    with pytest.raises(TypeError, match=r"solution\(0.5\)"):
        solution[0.5]


@pytest.mark.parametrize("place", ["Source", "PointSource", "Dirichlet"])
def test_the_estimate_notices_a_changed_callable(place):
    s, size = line(), [1.0]

    def late(t):
        return size[0] * np.maximum(t - 0.5, 0) ** 4

    changes = {
        "Source": {"load": uniform_source(late)(s)},
        "PointSource": {"load": stw.PointSource([0.5], late)},
        "Dirichlet": {"bcs": [stw.Dirichlet(s.V, lambda x, t: late(t) * x[0])]},
    }
    solution = stw.solve(wave(s, **changes[place]), TIME)
    unchanged, size[0] = stw.error_estimate(solution), 2.0
    with pytest.raises(ValueError, match=f"{place}.* has changed since the solve"):
        stw.error_estimate(solution)
    size[0] = 1.0
    assert stw.error_estimate(solution) == unchanged


@pytest.mark.parametrize("signal", [np.sin, stw.ricker(1.0, 1.0), lambda t: t])
def test_a_signal_as_a_boundary_value(signal):
    with pytest.raises(TypeError, match="lambda x, t"):
        stw.Dirichlet(line().V, signal)


def test_a_vector_as_a_tuple_of_components():
    """u = (t², 0) throughout, under a load of (2, 0)."""
    s = symbols(unit_mesh("triangle", 3), ("P", 1, (2,)))
    for value in ((s.t**2, 0), lambda x, t: (t**2, 0), lambda x, t: [t**2 + 0 * x[0], 0]):
        problem = wave(s, bcs=[stw.Dirichlet(s.V, value)], load=ufl.inner(2, s.w[0]) * ufl.dx)
        found = stw.solve(problem, stw.TimeSpace([0, 1], 2)).sample([(0.4, 0.5)], [0.5])
        assert gap(found[0, 0], np.array([0.25, 0])) < 1e-12


@blocked_only
@pytest.mark.parametrize("kind", [stw.Dirichlet, stw.Spectrum, stw.Envelope])
def test_all_members_in_place_of_one(kind):
    with pytest.raises(TypeError, match="one member of the MixedFunctionSpace"):
        kind(seabed(cells=2).W, [0.0])


def test_arguments_of_a_near_kind_name_their_remedy():
    s = line()
    bc = fem.dirichletbc(constant(s.mesh, 0), np.empty(0, np.int32), s.V)
    with pytest.raises(TypeError, match=r"Give a Dirichlet\(V"):
        stw.Reactions(bc, [0.0])
    with pytest.raises(TypeError, match="Put a factor into the form"):
        stw.Convolution(s.mass, ([1, 0], [1, constant(s.mesh, 2)]))
    with pytest.raises(TypeError, match="use passive_fit"):
        stw.Convolution(s.mass, np.sqrt)


@blocked_only
@pytest.mark.serial
@pytest.mark.filterwarnings("ignore:.* takes the indices of facets")
@pytest.mark.parametrize("kind", [lambda Q, facets: stw.Dirichlet(Q, 0.0, facets), stw.Tied])
def test_the_parents_facets_on_a_submesh(kind):
    s = seabed()
    count = s.Q.mesh.topology.index_map(2).size_local
    wrong = s.facets[s.facets < 2 * count]
    with pytest.warns(stw.WaveWarning, match=r"bcs\[0\] look like those of the parent"):
        problem_of(s, [kind(s.Q, wrong)])
    for height in 0.5, 2 / 3:
        own = mesh.locate_entities(s.Q.mesh, 1, lambda x, y=height: np.isclose(x[1], y))
        problem_of(s, [kind(s.Q, own)])


def test_an_initial_value_that_misses_the_boundary_of_a_small_field():
    domain, element = line().mesh, basix.ufl.element("P", "interval", 2)
    s = symbols(domain, basix.ufl.mixed_element([element] * 2))
    fitting = wave(s, u0=lambda x: np.outer([1e3, 1e-9], np.sin(np.pi * x[0])))
    stw.solve(fitting, TIME)
    with pytest.warns(stw.WaveWarning, match="differ by up to 1e-09"):
        stw.solve(wave(s, u0=lambda x: [1e3 * np.sin(np.pi * x[0]), 1e-9]), TIME)


@pytest.mark.skipif(IS_COMPLEX, reason="needs a real PETSc build")
def test_an_impedance_from_the_frequency_domain():
    s = line()
    with pytest.raises(ValueError, match=r"damping holds a complex number.* Convolution"):
        wave(s, damping=inner(s.u / (400 - 300j), s.w) * ufl.ds)


@pytest.mark.parametrize("term", ["mass", "stiffness", "damping", "load", "convolutions"])
def test_a_term_with_the_factor_zero_adds_nothing(term):
    s = line()
    ends = mesh.locate_entities_boundary(s.mesh, 0, lambda x: x[0] > 0.5)
    measure = ufl.ds(domain=s.mesh, subdomain_data=mesh.meshtags(s.mesh, 0, ends, 1))
    integrand = inner(1, s.w) if term == "load" else inner(s.u, s.w)

    def solved(more):
        form = (s.stiffness if term == "stiffness" else integrand * dx) + more
        value = stw.Convolution(form, ([1, 0], [1, 2])) if term == "convolutions" else form
        problem = wave(s, bcs=[], v0=s.x[0], **{term: value})
        return stw.solve(problem, stw.TimeSpace.uniform(1.0, 2, 2)).sample([0.3], [1.0])

    nothing = 0.0 * integrand * dx(domain=s.mesh) + 0 * integrand * measure(1)
    assert solved(nothing) == pytest.approx(solved(0), rel=1e-12)


@pytest.mark.filterwarnings("ignore:the slabs do not resolve")
@pytest.mark.parametrize("place", ["signal", "path", "Incident", "bcs", "u0"])
def test_a_control_that_a_callable_reads(place):
    s = line(20, 3)
    speed = constant(s.mesh, 1.0)
    cells = mesh.locate_entities(s.mesh, 1, lambda x: abs(x[0] - 0.5) < 0.11)

    def slope(read):
        pulse = stw.ricker(2.0, 0.9)
        changes = {
            "signal": {"load": stw.PointSource([0.3], lambda t: read() * math.sin(t))},
            "path": {"load": stw.PointSource(lambda t: 0.1 + read() * t / 2, np.sin)},
            "Incident": {"load": stw.Incident(s.V, lambda x, t: pulse(t - x[0] / read()), cells)},
            "bcs": {"bcs": [stw.Dirichlet(s.V, lambda x, t: t**3 * x[0] / read())]},
            "u0": {"u0": lambda x: read() * np.sin(np.pi * x[0])},
        }[place]
        problem = wave(s, stiffness=speed**2 * s.stiffness, **changes)
        misfit = stw.TraceMisfit([[0.5]], [1.0], np.zeros((1, 1)))
        return stw.gradient(problem, TIME.refined(2), misfit, [speed])[1][0]

    with pytest.raises(ValueError, match=rf"{place}.* reads controls\[0\]"):
        slope(lambda: float(speed.value.real))
    assert speed.value == 1
    assert abs(slope(lambda: 1.0)) > 0
