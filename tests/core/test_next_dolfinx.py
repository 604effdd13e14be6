"""Calls that change after DOLFINx 0.11, on mocks of their new forms."""

import dolfinx
import numpy as np
import pytest
from dolfinx import cpp, fem, mesh
from problems import distance, symbols, unit_mesh, wave

import stwave_dolfinx as stw

TIME = stw.TimeSpace([0, 0.1], 2)


def test_permutations_of_cells(monkeypatch, folder):
    s = symbols(unit_mesh("triangle", 2), ("N1curl", 2))
    solution = stw.solve(wave(s, stiffness=s.mass, bcs=[], u0=(1.0, 2.0)), TIME)
    state, create = solution.state, getattr(s.mesh.topology, "create_cell_permutations", None)
    create = create or s.mesh.topology.create_entity_permutations
    kind = type(s.mesh.topology)
    monkeypatch.setattr(kind, "create_cell_permutations", lambda _: create(), raising=False)
    monkeypatch.setattr(kind, "create_entity_permutations", lambda _, dim: None)
    assert np.allclose(solution.sample([0.3, 0.6], [0.0]), [1, 2])
    stw.save_state(folder / "state", state)
    assert distance(stw.load_state(folder / "state", s.V).u, state.u) < 1e-13


@pytest.mark.skipif(not dolfinx.has_adios2, reason="needs ADIOS2")
def test_vtk_cells_by_their_nodes(monkeypatch, folder):
    asked = []

    def by_nodes(cell, nodes):
        asked.append(nodes)
        if cell == mesh.CellType.quadrilateral and nodes not in (4, 9):
            raise RuntimeError("Unknown number of nodes")

    monkeypatch.setattr(cpp.io, "get_vtk_cell_type", by_nodes)
    stw.Writer(
        folder / "u.bp", fem.functionspace(unit_mesh("quadrilateral", 2), ("P", 2)), [0]
    ).close()
    assert asked[-1] == 9
