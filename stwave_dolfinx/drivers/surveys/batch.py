"""Shots that are marched side by side, and the slabs or states that are kept of them."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from stwave_dolfinx._core.errors import logger
from stwave_dolfinx.diagnostics.layer import check_data_in_layer
from stwave_dolfinx.diagnostics.slab_checks import SlabChecks
from stwave_dolfinx.drivers.surveys.medium import Medium, Shot
from stwave_dolfinx.linalg.products.batch import repeated
from stwave_dolfinx.loads.boundary import Boundary
from stwave_dolfinx.loads.copies import with_own_signals
from stwave_dolfinx.loads.load import BatchLoad, Load
from stwave_dolfinx.results.run import Run
from stwave_dolfinx.scheme.data import read_load
from stwave_dolfinx.scheme.initial import first_variation
from stwave_dolfinx.scheme.slabs.polynomial import SlabPolynomial, VertexState
from stwave_dolfinx.scheme.slabs.result import StepResult
from stwave_dolfinx.scheme.tangent.slab import Tangent
from stwave_dolfinx.scheme.tangent.variations import StateVariation
from stwave_dolfinx.spatial.derivatives.form_changes import Perturbation
from stwave_dolfinx.temporal.schedule import Step


class Marched(NamedTuple):
    """A slab, with its step and the state that it was made from."""

    state: VertexState
    step: Step
    slab: SlabPolynomial


class Batch:
    """Some shots of a survey, which are marched side by side.

    Making one and its methods are collective.

    Attributes:
        numbers: The indices of its shots in the survey.
        run: The run of its shots. In its vectors, a shot's dof has the index dof * shots + shot.
    """

    def __init__(self, medium: Medium, shots: list[Shot], numbers: range) -> None:
        self.medium = medium
        self.numbers = numbers
        self.shots = [shots[k] for k in numbers]
        request = medium.request
        single = medium.discretisation.operators
        shared = medium.discretisation.data
        problem = request.problem
        count = len(numbers)
        operators = medium.batch_operators(count)
        self._forms = [with_own_signals(shot.load) for shot in self.shots]
        loads, waves = zip(
            *(read_load(forms, single, shared.start, None) for forms in self._forms), strict=True
        )
        self._shells = [
            {wave.name: wave.shell for wave in shared.incident + shot_waves} for shot_waves in waves
        ]
        boundary = shared.boundary
        if count > 1:
            t = problem.statement.t
            boundary = Boundary(single.comm, problem.conditions, operators.constrained, t, count)
        data = replace(
            shared,
            load=BatchLoad(shared.load, list(loads), problem.layout.size),
            boundary=boundary,
            incident=shared.incident + [wave for shot_waves in waves for wave in shot_waves],
        )
        self._discretisation = medium.discretisation.for_batch(operators, data)
        self.run = Run(
            self._discretisation, request.origin, request.vertices, request.state, self._forms
        )
        self._checks = []
        for index, (number, load, shot_waves) in enumerate(zip(numbers, loads, waves, strict=True)):
            # The problem's own incident waves are looked at once, with the survey's first shot.
            incident = shared.incident + shot_waves if number == 0 else shot_waves
            self._checks.append(_ShotChecks(medium, load, incident, data.load, index, count))
        self._checked_until = medium.first.t
        self._slabs: list[Marched] = []
        self._states: dict[int, VertexState] = {}

    def warn_of_places(self) -> None:
        """Warn of sources and receivers where they have no physical meaning."""
        single, shared = self.medium.discretisation.operators, self.medium.discretisation.data
        request = self.medium.request
        for shot, forms, shells in zip(self.shots, self._forms, self._shells, strict=True):
            for probe in shot.probes:
                probe.warn(self.run, shells)
            if single.forms.layer and forms.stated.items:
                load = Load(forms, None)
                check_data_in_layer(single, replace(shared, load=load), request.end, {}, None)

    def forward(self, stride: int | None = None) -> Iterator[Marched]:
        """Yield the slabs from first to last, as they were kept or else marched anew.

        Args:
            stride: What to keep. 1 keeps all slabs, n > 1 the state after every n slabs, and None
                keeps nothing.
        """
        if self._slabs:
            yield from self._slabs
            return
        kept = []
        states = {}
        for index, marched in enumerate(self._march(0, len(self.medium.steps))):
            if stride == 1:
                kept.append(marched)
            elif stride and index and index % stride == 0:
                states[index] = marched.state
            yield marched
        if stride:
            self._slabs = kept
            self._states = states

    def backward(self, room: int) -> Iterator[Marched]:
        """Yield the slabs from last to first. There is memory for `room` more slabs."""
        if self._slabs:
            yield from reversed(self._slabs)
            return
        edges = [0, *self._states, len(self.medium.steps)]
        for first, stop in reversed(list(pairwise(edges))):
            yield from self._reversed(first, stop, self._states.get(first), room)

    def has_changed(self) -> bool:
        """Whether anything that its slabs depend on has changed since the batch was made."""
        return self.run.identity.inputs.have_changed(self.medium.request.state_functions)

    def tangent(self, perturbation: Perturbation) -> Tangent:
        """The linearisation of the batch's slabs in the controls."""
        batch = self._discretisation
        return Tangent(batch.operators, batch.data, perturbation, batch.solvers, self.medium.solver)

    def first_variation(self, perturbation: Perturbation) -> StateVariation:
        """How the state at the start changes with the controls."""
        single = first_variation(self.medium.discretisation, self.medium.first, perturbation)
        return StateVariation.from_flat([repeated(x, len(self.shots)) for x in single.flat()])

    def _march(self, first: int, stop: int, state: VertexState | None = None) -> Iterator[Marched]:
        """Yield the slabs `first` to `stop` − 1, and check those that are new.

        Args:
            state: The state before the slab `first`. None stands for the start of the run.
        """
        medium = self.medium
        steps = medium.steps[first:stop]
        state = state or medium.first.mapped(lambda x: np.repeat(x, len(self.shots), axis=-1))
        slabs = self._discretisation.march(state, steps, medium.solver)
        for step, result in zip(steps, slabs, strict=True):
            if state.t == self._checked_until:
                self._checked_until = step.end
                for checks in self._checks:
                    checks.see(result)
            yield Marched(state, step, result.slab)
            state = result.slab.last

    def _reversed(
        self, first: int, stop: int, state: VertexState | None, room: int
    ) -> Iterator[Marched]:
        """Yield the slabs `stop` − 1 down to `first`, given the state before them.

        If they are more than `room`, they are marched again in parts, from states between them.
        """
        if stop - first <= max(room, 1):
            slabs = list(self._march(first, stop, state))
            while slabs:
                yield slabs.pop()
            return
        half = max(room // 2, 1)
        parts = max(min(math.ceil((stop - first) / half), half), 2)
        edges = [first + k * (stop - first) // parts for k in range(parts + 1)]
        logger.info("Marching %d slabs again, in %d parts.", stop - first, parts)
        slabs_before = enumerate(self._march(first, edges[-2], state), first + 1)
        states = [state] + [marched.slab.last for index, marched in slabs_before if index in edges]
        for part in reversed(list(pairwise(edges))):
            yield from self._reversed(*part, states.pop(), room - len(states))


class _ShotChecks:
    """The `SlabChecks` of one shot of a batch.

    Args:
        shot_load, batch_load: The load of this shot alone, and the whole load of the batch.
        incident: The incident waves to be checked.
        shot, shots: The index of the shot in the batch, and the number of shots in it.
    """

    def __init__(
        self,
        medium: Medium,
        shot_load: Load,
        incident: list,
        batch_load: Load,
        shot: int,
        shots: int,
    ) -> None:
        single, time = medium.discretisation, medium.request.time
        size = single.problem.layout.size
        self._shot = shot, shots
        data = replace(
            single.data, load=BatchLoad(single.data.load, [shot_load], size), incident=incident
        )
        self._checks = SlabChecks(single.operators, data, medium.first, time, single.may_grow)
        batch_dofs = shots * np.arange(size)[data.load.support] + shot
        self._places = batch_load.places(batch_dofs, shots * size)

    def see(self, result: StepResult) -> None:
        """Look at this shot's part of the batch's next slab."""
        moments = None if result.load_moments is None else result.load_moments[:, self._places]
        self._checks.see(StepResult(result.slab.of_shot(*self._shot), moments, result.forces))
