"""Pictures, on Matplotlib, which is imported on first use and needs no display.

Under MPI every rank calls a function that takes a field, and every rank gets the whole picture.
Save it on one.
"""

from stwave_dolfinx.io.plot.animation import animate
from stwave_dolfinx.io.plot.pictures import snapshot, spacetime, traces

__all__ = ["animate", "snapshot", "spacetime", "traces"]
