"""Whether a nonlinear force drives the motion away faster than a slab can follow.

Above a rate of 2p / h, a slab's equations can have a solution without meaning. So there is a
warning if M + s C + s² A, with the Jacobian and s = h / 2p, is negative along the slab's motion.
"""

import numpy as np

from stwave_dolfinx._core.collective import reduce
from stwave_dolfinx.scheme.operators import Operators
from stwave_dolfinx.scheme.slabs.polynomial import SlabPolynomial
from stwave_dolfinx.scheme.slabs.result import ForceSamples, StepResult


def instability_in(operators: Operators, result: StepResult) -> str:
    """A warning if the motion grows at a rate above 2p / h in this slab, or else "". Collective."""
    if result.forces is None:
        return ""
    with np.errstate(all="ignore"):
        if not _is_outrun(operators, result.slab, result.forces):
            return ""
    return (
        f"the slabs do not resolve an instability: from t = {result.slab.first.t:.6g}, a force "
        "drives the motion away faster than they can follow, so the result may be far off from "
        "there. The solution may blow up. Use shorter slabs or AdaptiveTime."
    )


def _is_outrun(operators: Operators, slab: SlabPolynomial, forces: ForceSamples) -> bool:
    """Whether M + s C + s² A at the slab's end is negative along the motion, for s = h / 2p."""
    shift = slab.length / (2 * slab.degree)
    first, last = forces.points[0], forces.points[-1]
    motion = (last.u - first.u) * (operators.free & ~operators.massless.dofs)
    # The secant is cheap, but takes a load for an instability. So the Jacobian decides.
    inertia = operators.linearised["mass"].diagonal * motion
    secant = inertia + shift**2 * (forces.values[-1] - forces.values[0])
    if reduce(operators.comm, np.vdot(motion, secant).real) >= 0:
        return False
    if (matrices := operators.matrices_at(last)) is None:
        return False
    pencil = operators.pencil_of(matrices)
    work = reduce(pencil.comm, np.vdot(motion, pencil.apply(pencil.weights(shift), motion)).real)
    has_sign = pencil.is_symmetric or len(pencil.fields) == 1
    return has_sign and bool(work < 0)
