"""The order in which the ladder tries its Jacobians."""

import numpy as np
import pytest

from stwave_dolfinx._core.errors import IterationFailed, OutOfMemory, Singular
from stwave_dolfinx.linalg.nonlinear.convergence import Outcome
from stwave_dolfinx.linalg.nonlinear.ladder import climb


def climbed(behaviours, is_finite=True, **options):
    """The calls with the iterate that each was given, and the outcome. Each rung adds 1 to it."""
    calls = []

    def rung(name):
        def iterate(outcome):
            calls.append(f"{name} {outcome.x}")
            if isinstance(behaviours.get(name), type):
                raise behaviours[name]
            return Outcome(outcome.x + 1, None if name in behaviours else np.ones(1))

        return iterate

    def renew(x):
        calls.append(f"renew {x}")
        return is_finite

    start = Outcome(0, np.ones(1))
    outcome = climb(start, rung("kept"), renew, rung("fresh"), rung("exact"), **options)
    return ", ".join(calls), outcome.has_converged


def test_it_stops_at_the_first_rung_that_converges():
    assert climbed({"kept": True}) == ("kept 0", True)
    assert climbed({"fresh": True}, most_renewals=3) == ("kept 0, renew 1, fresh 1", True)
    assert climbed({"exact": True}) == ("kept 0, renew 1, fresh 1, exact 2", True)


def test_it_renews_the_jacobian_while_that_is_allowed_and_finite():
    twice = "kept 0, renew 1, fresh 1, renew 2, fresh 2, exact 3"
    assert climbed({}, most_renewals=2) == (twice, False)
    assert climbed({}, is_finite=False, most_renewals=2) == ("kept 0, renew 1, exact 1", False)


def test_a_failed_solve_leaves_the_iterate_to_the_next_rung_unless_memory_is_short():
    failures = {"kept": Singular, "fresh": IterationFailed, "exact": True}
    assert climbed(failures) == ("kept 0, renew 0, fresh 0, exact 0", True)
    with pytest.raises(OutOfMemory):
        climbed({"kept": OutOfMemory})
