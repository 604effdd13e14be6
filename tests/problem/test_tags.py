"""Tags that do not fit their measure are refused before any assembly."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from problems import square, wave
from ufl import inner

import stwave_dolfinx as stw

pytestmark = pytest.mark.ranks


def tags_at(domain, dim, x):
    entities = mesh.locate_entities(
        domain, dim, lambda p: abs(p[0] - x) < (0.26 if dim == 2 else 1e-9)
    )
    return mesh.meshtags(domain, dim, np.sort(entities), 5)


def uses_of(s, measure):
    """Each place that takes a form, with this measure."""
    return [
        lambda: wave(s, damping=inner(s.u, s.w) * measure),
        lambda: wave(s, load=inner(1, s.w) * measure),
        lambda: wave(s, load=stw.Source(inner(1, s.w) * measure, np.sin)),
        lambda: wave(s, convolutions=stw.Convolution(inner(s.u, s.w) * measure, ([1, 0], [1, 1]))),
        lambda: stw.Integrals(s.V, lambda u, v: u * measure, [0.0]),
    ]


WRONG = {
    "the tags of another": lambda s: ufl.ds(5, subdomain_data=tags_at(square(6).mesh, 1, 0)),
    "dimension 1, but theirs have dimension 2": lambda s: ufl.ds(
        5, subdomain_data=tags_at(s.mesh, 2, 0)
    ),
    "dimension 2, but theirs have dimension 1": lambda s: ufl.dx(
        5, subdomain_data=tags_at(s.mesh, 1, 0)
    ),
    "tag 6, which nothing": lambda s: ufl.ds((5, 6), subdomain_data=tags_at(s.mesh, 1, 0)),
    "tag 7, which nothing": lambda s: ufl.dx(7, subdomain_data=[(5, np.zeros(1, np.int32))]),
    "tag 5 that is empty: .* Use dS": lambda s: ufl.ds(5, subdomain_data=tags_at(s.mesh, 1, 0.5)),
}


@pytest.mark.parametrize("message", WRONG)
def test_wrong_tags_are_refused_wherever_they_stand(message):
    s = square()
    for use in uses_of(s, WRONG[message](s)):
        with pytest.raises(ValueError, match=message):
            use()


def test_inner_facets_take_no_tag_of_the_boundary():
    s = square()
    with pytest.raises(ValueError, match=r"form .* Use ds"):
        on_side = ufl.dS(5, subdomain_data=tags_at(s.mesh, 1, 0))
        stw.Integrals(s.V, lambda u, v: u("+") * on_side, [0.0])


@pytest.mark.parametrize("x", [0, 0.5])
def test_a_tag_may_stand_in_both_measures_of_facets(x):
    s = square()
    tags = tags_at(s.mesh, 1, x)
    outer, inside = (measure(5, subdomain_data=tags) for measure in (ufl.ds, ufl.dS))
    length = stw.Integrals(s.V, lambda u, v: u * outer + u("+") * inside, [1.0])
    for slab in stw.march(wave(s, bcs=[], u0=1.0), stw.TimeSpace([0, 1], 2)):
        length.record(slab)
    assert length.traces == pytest.approx([1])
