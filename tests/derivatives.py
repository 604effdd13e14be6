"""Checks of a survey's derivatives."""

import numpy as np
import pytest
from dolfinx import fem
from problems import IS_COMPLEX, WORLD

from stwave_dolfinx.spaces.dofs import owned_size


def each_array(function, *given):
    """The function of the arrays of some traces, in the traces' own lists and tuples."""
    if isinstance(given[0], list | tuple):
        return type(given[0])(each_array(function, *parts) for parts in zip(*given, strict=True))
    return function(*given)


def flat(traces):
    return (
        [x for part in traces for x in flat(part)] if isinstance(traces, list | tuple) else [traces]
    )


def central_differences(survey, control, direction, step):
    values = control.x.array if isinstance(control, fem.Function) else control.value
    change = direction.x.array if isinstance(control, fem.Function) else np.asarray(direction)
    before, sides = values.copy(), []
    try:
        for sign in (1, -1):
            values[...] = before + sign * step * change
            sides.append(survey.forward())
    finally:
        values[...] = before
    return each_array(lambda up, down: (up - down) / (2 * step), *sides)


def product(gradient, direction):
    if not isinstance(gradient, fem.Function):
        return np.vdot(gradient, direction).real
    owned = slice(owned_size(gradient.function_space))
    return WORLD.allreduce(np.vdot(gradient.x.array[owned], direction.x.array[owned]).real)


def assert_transposes(survey, controls, directions, rtol=1e-9):
    """For each control alone, with weights that give each field of the traces the same say."""
    rng = np.random.default_rng(1)
    changes = [survey.jvp([c], [d]) for c, d in zip(controls, directions, strict=True)]

    def weights_for(change):
        noise = rng.normal(size=(2, *change.shape))
        sizes = abs(change).max(axis=tuple(range(min(change.ndim, 2)))[: max(change.ndim - 1, 1)])
        sizes = np.maximum(sizes, 1e-6 * sizes.max()) + (not sizes.any())
        return (noise[0] + 1j * noise[1] if IS_COMPLEX else noise[0]) / sizes

    weights = each_array(weights_for, changes[0])
    gradients = survey.vjp(weights, controls)
    for gradient, direction, change in zip(gradients, directions, changes, strict=True):
        terms = np.concatenate(
            flat(each_array(lambda w, x: w.conj() * x, weights, change)), axis=None
        )
        assert terms.any()
        expected = pytest.approx(terms.sum().real, abs=rtol * abs(terms).sum())
        assert product(gradient, direction) == expected
