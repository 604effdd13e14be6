"""Keeping systems, so that each slab length and each shift is set up once."""

from collections.abc import Callable

from stwave_dolfinx._core.collective import any_rank
from stwave_dolfinx._core.machine import fair_threads, free_memory
from stwave_dolfinx.linalg.methods.protocols import Method
from stwave_dolfinx.linalg.operator import Operator
from stwave_dolfinx.linalg.systems.shifts import ShiftMatrix
from stwave_dolfinx.linalg.systems.stage_system import StageSystem

MOST_SYSTEMS = 32


class SystemCache:
    """One method's system for each matrix of shifts, for as long as the operator stays equal.

    Args:
        name: The name of the method.
        new_method: Makes the method for an operator.
        most_systems: How many systems it holds at most.

    Attributes:
        systems: From the least recently used, which is released first, to the latest.
    """

    def __init__(
        self, name: str, new_method: Callable[[Operator], Method], most_systems: int = MOST_SYSTEMS
    ) -> None:
        self.name = name
        self._most_systems = most_systems
        self._new_method = new_method
        self.systems: list[StageSystem] = []
        self._method: Method | None = None
        self._operator: Operator | None = None

    def holds(self, operator: Operator) -> bool:
        """Whether the systems are those of this operator, or of an equal one. Collective."""
        # Some of these ranks may have used the solver on another communicator meanwhile.
        if any_rank(operator.comm, self._operator is None or self._operator.comm != operator.comm):
            self.drop()
        if self._method is None:
            return False
        return operator is self._operator or operator.equals(self._method.operator)

    def get(self, operator: Operator, shifts: ShiftMatrix) -> StageSystem:
        """The system of an operator at some shifts, which may not be set up yet. Collective."""
        if not self.holds(operator) or self._method is None:
            self.close()
            self._method = self._new_method(operator)
        self._operator = operator
        for system in self.systems:
            if shifts.is_served_by(system.shifts):
                self.systems.remove(system)
                break
        else:
            self._make_room(self._method, len(shifts.unit))
            with fair_threads():
                system = StageSystem(self._method, shifts)
        self.systems.append(system)
        return system

    def _make_room(self, method: Method, stages: int) -> None:
        """Release the oldest systems, until the count and the memory allow for a new one."""
        comm = method.operator.comm
        while self.systems and (
            len(self.systems) >= self._most_systems
            or any_rank(comm, free_memory(comm) < 3 * method.memory(stages) / comm.size)
        ):
            self.release(self.systems[0])

    def release(self, system: StageSystem) -> None:
        """Free one system. Collective."""
        self.systems.remove(system)
        system.close()

    def close(self) -> None:
        """Free all systems. Collective."""
        while self.systems:
            self.release(self.systems[0])
        self.drop()

    def drop(self) -> None:
        """Forget all systems without communicating. petsc4py destroys its objects later."""
        self._method = None
        self._operator = None
        self.systems = []
