"""Problem A by NGSolve's Newmark loop. Prints the seconds of the set-up and of one step.

It runs in a process of its own, so that NGSolve may live in another environment.
"""

import json
from time import perf_counter

import ngsolve as ng
from ngsolve.meshes import MakeStructured2DMesh

STEPS, LENGTH = 300, 3e-4

ng.SetNumThreads(1)
space = ng.H1(MakeStructured2DMesh(quads=True, nx=64, ny=64), order=4, dirichlet=".*")
trial, test = space.TnT()
u = ng.GridFunction(space)
u.Set(ng.sin(6 * ng.pi * ng.x) * ng.sin(8 * ng.pi * ng.y))
first = u.vec.CreateVector()
first.data = u.vec

start = perf_counter()
mass = ng.BilinearForm(trial * test * ng.dx, symmetric=True).Assemble().mat
stiffness = ng.BilinearForm(ng.grad(trial) * ng.grad(test) * ng.dx, symmetric=True).Assemble().mat
mass.AsVector().data += LENGTH**2 / 4 * stiffness.AsVector()
inverse = mass.Inverse(space.FreeDofs(), inverse="sparsecholesky")
change, rhs = u.vec.CreateVector(), u.vec.CreateVector()
change[:] = 0
ready = perf_counter()
for step in range(STEPS):
    rhs.data = (-(LENGTH**2) if step else -(LENGTH**2) / 2) * stiffness * u.vec
    change.data += inverse * rhs
    u.vec.data += change
done = perf_counter()

rhs.data = u.vec - ng.cos(10 * ng.pi * STEPS * LENGTH) * first
if ng.Norm(rhs) > 1e-4 * ng.Norm(u.vec):
    raise SystemExit("NGSolve's loop missed the exact solution.")
print(json.dumps([ready - start, (done - ready) / STEPS]))
