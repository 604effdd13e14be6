# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # The impedance of a piezoelectric plate on water
#
# A plate has air behind it and water in front. Its displacement $u$ and voltage $\phi$, and the
# water's pressure $p$, obey
#
# $$ \rho\, u_{tt} = (c\, u_x + e\, \phi_x)_x, \qquad (e\, u_x - \varepsilon\, \phi_x)_x = 0,
#    \qquad p_{tt} = c_w^2\, p_{xx}. $$
#
# This demo shows `harmonic`, and blocked forms with each field on its own submesh. All is in SI
# units. It needs DOLFINx 0.10 or newer.

# +
import argparse
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import inner

import stwave_dolfinx as stw

parser = argparse.ArgumentParser(description="The electrical impedance of a plate on water.")
parser.add_argument("--output", type=Path, default="output", metavar="DIR", help="for the results")
args = parser.parse_args()
args.output.mkdir(parents=True, exist_ok=True)
# -

# ## Two submeshes and their interface
#
# The plate is $0 < x < d$, and the water goes on to $2 d$. An integral over the interface needs its
# two cells in a fixed order. Here the plate's is first, and so is the "+" side.

# +
d, area, cells = 2e-3, 1e-4, 24
domain = mesh.create_interval(
    MPI.COMM_WORLD, cells, [0, 2 * d], ghost_mode=mesh.GhostMode.shared_facet
)
in_plate = mesh.locate_entities(domain, 1, lambda x: x[0] < d * (1 + 1e-9))
in_water = mesh.locate_entities(domain, 1, lambda x: x[0] > d * (1 - 1e-9))
plate, plate_map, *_ = mesh.create_submesh(domain, 1, in_plate)
water, water_map, *_ = mesh.create_submesh(domain, 1, in_water)


def point(on: mesh.Mesh, place: float) -> np.ndarray:
    """The facet of a mesh at this place."""
    on.topology.create_connectivity(0, 1)
    return mesh.locate_entities(on, 0, lambda x: abs(x[0] - place) < 1e-9 * d)


def at(on: mesh.Mesh, place: float) -> ufl.Measure:
    """The measure of one end of a mesh."""
    return ufl.ds(1, domain=on, subdomain_data=mesh.meshtags(on, 0, point(on, place), 1))


face = point(domain, d)
owned = face[face < domain.topology.index_map(0).size_local]
sides = fem.compute_integration_domains(fem.IntegralType.interior_facet, domain.topology, owned)
sides = sides.reshape(-1, 2, 2).copy()
is_reversed = np.isin(sides[:, 0, 0], in_water)
sides[is_reversed] = sides[is_reversed, ::-1]
interface = ufl.dS(1, domain=domain, subdomain_data=[(1, sides.ravel())])
# -

# ## The problem
#
# The back is grounded, and the far end of the water absorbs the wave.

# +
rho, c, e, eps = 7500.0, 117e9, 23.3, 1470 * 8.8541878e-12
rho_w, c_w = 1000.0, 1500.0
U, P = (fem.functionspace(part, ("Lagrange", 4)) for part in (plate, water))
Phi = U.clone()
W = ufl.MixedFunctionSpace(U, Phi, P)
(u, phi, p), (w, psi, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)

mass = inner(rho * u, w) * ufl.dx(plate) + inner(p / (rho_w * c_w**2), q) * ufl.dx(water)
mass -= inner(u("+"), q("-")) * interface
stiffness = inner(c * u.dx(0) + e * phi.dx(0), w.dx(0)) * ufl.dx(plate)
stiffness += inner(e * u.dx(0) - eps * phi.dx(0), psi.dx(0)) * ufl.dx(plate)
stiffness += inner(p.dx(0) / rho_w, q.dx(0)) * ufl.dx(water) + inner(p("-"), w("+")) * interface
problem = stw.WaveProblem(
    mass,
    stiffness,
    damping=inner(p / (rho_w * c_w), q) * at(water, 2 * d),
    bcs=[stw.Dirichlet(Phi, 0.0, point(plate, 0))],
    entity_maps=[plate_map, water_map],
)
# -

# ## Against Mason's formula
#
# A current of 1 A brings the charge $1 / (i \omega)$ onto the front electrode. The voltage there is
# then the impedance.

# +
frequencies = np.linspace(0.2e6, 1.5e6, 131)
current = stw.Source(inner(-1 / area, psi) * at(plate, d), lambda f: 1 / (2j * np.pi * f))
impedance = stw.harmonic(problem, frequencies, current).sample([d], space=Phi)[:, 0]

omega = 2 * np.pi * frequencies
stiffened = c + e**2 / eps
theta, z = omega * d * np.sqrt(rho / stiffened), rho_w * c_w / np.sqrt(rho * stiffened)
motion = (2j * (1 - np.cos(theta)) + z * np.sin(theta)) / (1j * np.sin(theta) + z * np.cos(theta))
mason = d / (1j * omega * eps * area) * (1 - e**2 / (eps * stiffened) / theta * motion)
error = abs(impedance / mason - 1).max()

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
for values, style, label in (mason, "k-", "Mason"), (impedance, "C1.", "computed"):
    left.semilogy(frequencies / 1e6, abs(values), style, label=label)
    right.plot(frequencies / 1e6, np.angle(values, deg=True), style)
left.set(xlabel="frequency in MHz", ylabel="modulus in Ω", title="Electrical impedance")
right.set(xlabel="frequency in MHz", ylabel="phase in degrees", title="Its phase")
left.legend()
if domain.comm.rank == 0:
    figure.savefig(args.output / "impedance.png", dpi=150)
    print(f"The impedance differs from Mason's by {error:.1e} at most.")
