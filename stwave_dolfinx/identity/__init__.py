"""The identity of a run: whether its inputs have changed, and whether a record is its own.

A comparison sees a relative change of 1e-7 in a whole term. A change in one of N cells must be √N
times as large. On a mesh far from the origin, both limits are multiplied by a thousandth of the
coordinates over the size of a cell. A `u0` or `v0` that holds a Function may differ by 1e-4.

The data are sampled: a signal eight times or more for each slab and between its `breakpoints`, and
other data at least once in four slabs. The samples grow further apart in a run that is extended far
beyond its first end. A shorter change can pass.

A `State` that the user made has no fingerprint, and neither have the checkpoints of versions 1 to
3. Any problem can go on from them.
"""
