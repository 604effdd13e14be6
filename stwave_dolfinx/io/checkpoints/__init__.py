"""States in files, for any number of ranks. This docstring specifies the format of a checkpoint.

`save_state` writes version 4. `load_state` opens versions 1 to 4, and so will every later release.
Numbers are little-endian, and nothing is padded. Checksums are zlib's CRC-32.

The parts of a file, by their number of bytes:
- 8: In hexadecimal, 89 73 74 77 61 76 65 0a.
- 4: The version, as uint32.
- 4: The length of the header, as uint32.
- 4: The checksum of the header, as uint32.
- that length: The header: a JSON object in UTF-8.
- the rest: The sections, in the order in which the header lists them.

The header refers to a section or a space by its index in the lists `sections` and `spaces`.

The keys of the header:
- `t`, `blocked`: The time, and whether the space is a `MixedFunctionSpace`.
- `spaces`: One object for each space.
- `sections`: One object for each section, which holds either fields or an array.
- `members`: The section of each member of the space. Its two rows are u and v.
- `history`: One object for each term of the history.
- `observers`: One object for each observer.
- `runs`, `run`: The lineages of the runs in the file, and the index of the state's, or null.

Spaces
------

The keys of a space:
- `shape`, `cells`: The name of the cell, such as `"triangle"`, and the number of cells.
- `nodes`, `gdim`: The geometry nodes per cell, and the coordinates per node.
- `dofs`: The dimension of the space.
- `components`: One object for each sub-space that has none of its own, depth first. A vector
  Lagrange space has one per direction, and a Nédélec space has one.

The keys of a component:
- `name`: The element in words, for messages only.
- `dofs`, `map`: The number of basis functions on a cell, and the name of Basix's map type.
- `probe`: The reference basis at (0.21, 0.13, 0.34), cut to the cell's dimension, function by
  function. It identifies the basis.

Sections
--------

A section of **fields** has the keys `space`, `rows`, `cells` and `scalar`, which is `"real"` for
float64 values or `"complex"` for pairs of them. It holds one record for each of its cells, in any
order. A record has:
- `x`: `nodes` × `gdim` float64: the cell's nodes in Basix's order, with the vertices first.
- `values`: One row for each field. A row has, for each component in turn, the coefficients of its
  reference basis, mapped to the cell with the vertices in that order. They are free of DOLFINx's
  dof transformations.
- `crc`: uint32: the checksum of the record's other bytes, started from that of the header.

A section of an **array** has the keys `shape` and `dtype`. The second is NumPy's string for a type
of booleans, integers, real or complex numbers, such as `"<f8"`. The section holds the entries in C
order, if there are any, and then their `crc`, started from that of the header.

History
-------

The keys of a term:
- `rate`: The geometric mean of the moduli of its poles that are not zero, or 1.
- `denominator`: The n + 1 coefficients of D(x) = Π (x − pole / rate), from the constant one on.
- `sections`: One section of fields for each member, on the cells all of whose dofs belong to the
  term.

Such a section has n + 1 rows. Row k is the k-th derivative of ξ with respect to rate · t, where
D(∂t / rate) ξ = u.

Observers
---------

The keys of an observer:
- `kind`: The name of its class.
- `settings`: Its arguments by name, each as a word or as the section of an array.
- `arrays`: What it has recorded, by name, each as the section of an array.
- `rows`: Only if it records fields: their `section`, their `first` row in it, and their `count`.
  Observers on the same space may share a section.
- `run`, `measures`: Only if it has recorded a known run: the index of that run, and what it
  measures. That is the `members` of the space that it reads, whether it takes `moduli`, the `shape`
  (a checksum) and `numbers` (a fingerprint) of its expressions, and a fingerprint of the `dofs` of
  a `Dirichlet`.

The `arrays` and `rows` of each `kind`:
- `Receivers`, `Integrals`, `Reactions`: `traces`.
- `Spectrum`: the recorded `intervals`, the `origin` of time, and two `checksums` of each field at
  their end. Without a window also the `greatest_rates` and the `last_rates` of its check for
  motion, with a row for u, one for any other quantity, and a column for each member; and
  `has_all_rates`, which is false if the record began in a file of version 3. Its rows are ∫ u cos
  ωt dt for each frequency, and then −∫ u sin ωt dt.
- `Envelope`: `intervals`, `origin` and `checksums` as for a `Spectrum`, and which times were
  `taken`. Its rows are the maximum, the minimum, the sum, and the sum of squares.

Runs
----

A lineage is a list of legs, of which the file keeps the last sixteen. A new leg begins where a run
goes on from a state with another problem.

The keys of a leg:
- `origin`, `until`: Its first time, and the time up to which its data are covered.
- `began`: `"initial values"`, `"state"`, `"unknown"` for a state that no run made, or `"static"`
  for a state at rest itself.
- `is_edited`: Whether the user has changed the state that ends it.
- `scale`, `density`: The data are sampled evenly in ln(1 + (t − `origin`) / `scale`): `density`
  times while that rises by one, and signals 32 times as often.
- `operators`, `start`: Fingerprints by name: of the mesh, the constraints and each term; and of u
  and v at the origin.
- `data`: Fingerprints of the load, the incident waves and the Dirichlet values. Each has a row for
  each 1/32 of that logarithm, and a last one for `until`.

A fingerprint has the arrays `values` and `tolerances`. Two agree if no value differs by more than
the larger tolerance. A null agrees with anything. The values are sums with weights that depend only
on the positions of the cells. The package `stwave_dolfinx.identity` defines them.

Versions 1 to 3
---------------

Their first 20 bytes, their records and their arrays are laid out as in version 4. Only the header
differs, and has no runs.

The header of each version:
- 3: An array has a `scalar` in place of a `dtype`. An observer's `rows` is the index of a section,
  all of whose rows are its own.
- 2: The header of version 1, and `history`. Each term has `rate`, `denominator`, and the number of
  its `cells`. The records of the terms follow those of u and v, in that order.
- 1: `t`, `scalar`, and the keys of the only space. One record follows for each cell, with the rows
  u and v.
"""
