"""PETSc options that belong to one solver."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

from petsc4py import PETSc

from stwave_dolfinx._core.collective import reduce
from stwave_dolfinx._core.compat_petsc import option_was_read
from stwave_dolfinx._core.errors import warn

_NAME = re.compile(r"[A-Za-z][\w.]*", re.ASCII)
# The prefixes of the solvers that the user's options are not meant for.
INNER_PREFIXES = {name: f"stwave_dolfinx_{name}_" for name in ("block", "coarse", "newton")}


class Options:
    """The user's options, which stand in PETSc's global database only while they are read."""

    def __init__(self, values: Mapping[str, Any] | None = None, prefix: str | None = None) -> None:
        if not isinstance(values, Mapping | None):
            raise TypeError(f"petsc_options must be a dict, not {type(values).__name__}.")
        self.prefix = "stwave_" if prefix is None else prefix
        if not isinstance(self.prefix, str) or not _NAME.fullmatch(self.prefix):
            raise ValueError(
                f"petsc_options_prefix must be a word such as 'wave_', not {prefix!r}."
            )
        self.values = {str(name).removeprefix("-"): value for name, value in (values or {}).items()}
        for name in self.values:
            if not _NAME.fullmatch(name):
                raise ValueError(f"petsc_options holds {name!r}, which is no name of an option.")
        self._read: set[str] = set()

    def given(self) -> dict[str, Any]:
        """The user's options, and those under our prefix from the command line or environment."""
        # The prefixes of our inner solvers begin with the default one.
        others = tuple(prefix for prefix in INNER_PREFIXES.values() if prefix != self.prefix)
        everything = [
            item for item in PETSc.Options().getAll().items() if not item[0].startswith(others)
        ]
        outer = {k.removeprefix(self.prefix): v for k, v in everything if k.startswith(self.prefix)}
        return outer | self.values

    @contextmanager
    def applied(
        self, defaults: Mapping[str, Any], overrides: Mapping[str, Any] | None = None
    ) -> Iterator[None]:
        """Hold the options in PETSc's database during the block, and then restore it.

        MUMPS reads its options as late as the first solve, so the block must include that.

        Args:
            defaults: Options that apply unless the user gives them.
            overrides: Options that apply even then.
        """
        database = PETSc.Options()
        given = self.given()
        chosen = {k: v for k, v in defaults.items() if k not in given} | self.values
        chosen = {
            self.prefix + name: value for name, value in {**chosen, **(overrides or {})}.items()
        }
        before = {name: value for name, value in database.getAll().items() if name in chosen}
        try:
            for name, value in chosen.items():
                database[name] = value
            yield
        finally:
            self._read.update(name for name in self.values if option_was_read(self.prefix + name))
            for name in chosen:
                del database[name]
            for name, value in before.items():
                database[name] = value or None

    def warn_of_unread(self, comm: MPI.Comm) -> None:
        """Warn, once, of options that no rank's PETSc has read. Collective."""
        if not (names := sorted(self.values)):
            return
        read = reduce(comm, [int(name in self._read) for name in names], MPI.MAX)
        self._read.update(names)
        if unread := [name for name, flag in zip(names, read, strict=True) if not flag]:
            warn(
                f"PETSc did not read the petsc_options {', '.join(unread)}. They are misspelt, or "
                "belong to another method than the one in use."
            )
