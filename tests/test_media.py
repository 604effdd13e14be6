"""The recipes of docs/media.md, against exact values. See docs/validation.md."""

import re
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import WORLD, gap, symbols
from tables import gold, miki, values_of
from ufl import dx, inner

import stwave_dolfinx as stw

MANUAL = (Path(__file__).parents[1] / "docs/media.md").read_text("utf-8")


def recipe(heading, s, **names):
    """The variables that the code under a heading leaves, on the space of `s`."""
    code = re.search(rf"^### {heading}\n.*?```python\n(.*?)```", MANUAL, re.DOTALL | re.MULTILINE)
    names = {"np": np, "stw": stw, "u": s.u, "w": s.w} | vars(ufl) | names
    exec(code[1], names)
    return names


def report(text):
    if WORLD.rank == 0:
        print(f"\n{text}")


def rod(length, cells):
    """An interval, with the measures of its two ends."""
    s = symbols(mesh.create_interval(WORLD, cells, [0, length]), ("Lagrange", 6))
    ends = np.sort(mesh.locate_entities_boundary(s.mesh, 0, lambda x: x[0] > -1))
    is_right = mesh.compute_midpoints(s.mesh, 0, ends)[:, 0] > length / 2
    ds = ufl.Measure("ds", subdomain_data=mesh.meshtags(s.mesh, 0, ends, np.int32(is_right)))
    s.left, s.right = ds(0), ds(1)
    return s


def field(s, values):
    function = fem.Function(fem.functionspace(s.mesh, ("DG", 0)))
    function.interpolate(lambda x: values(x[0]))
    return function


def send_pulse(s, forms, impedance, frequency, periods, points, frequencies):
    """Send a wavelet in from the left end, which absorbs.

    Returns:
        The energies, and the spectra (frequencies, points) over that of the wavelet.
    """
    pulse = stw.ricker(frequency, 1.5 / frequency)
    source = stw.Source(inner(2 / impedance, s.w) * s.left, pulse)
    forms["damping"] = forms.get("damping", 0) + inner(s.u, s.w) / impedance * s.left
    time = stw.TimeSpace.uniform(periods / frequency, 3 * periods, 8)
    solution = stw.solve(stw.WaveProblem(**forms, load=source), time)
    times = np.linspace(0, periods / frequency, 32 * periods + 1)
    sigma = 2j * np.pi * np.asarray(frequencies)[:, None]
    transform = np.exp(-sigma * times)
    # The wave that comes in is the integral of the pulse.
    incident = transform @ pulse(times)[:, None] / sigma
    return solution.energy(), transform @ solution.sample(points, times) / incident


@pytest.mark.ranks
def test_a_plate_of_bone_in_water():
    s = rod(9e-3, 9)
    rho, c, alpha = (
        field(s, lambda x, pair=pair: np.where(abs(x - 4.5e-3) < 1.5e-3, *pair))
        for pair in [(1850.0, 1000.0), (2800.0, 1500.0), (400 / 8.686, 0.0)]
    )
    forms = recipe("Attenuation of a pressure", s)["fluid"](rho, c, alpha, 1, 5e5, (2e5, 1e6))
    forms["damping"] = inner(s.u, s.w) / 1.5e6 * s.right
    _, spectra = send_pulse(s, forms, 1.5e6, 5e5, 16, [0, 9e-3], [5e5])
    found = abs(spectra[0] - [1, 0])
    report("Bone in water: reflected {:.4f}, transmitted {:.4f}".format(*found))
    assert found == pytest.approx([0.3174, 0.7659], abs=1e-3)


@pytest.mark.serial
@pytest.mark.parametrize("y", [0, 1.5, 1.99])
def test_the_attenuation_of_a_pressure_follows_its_power(y):
    s, f = rod(9e-3, 9), np.array([3e5, 5e5, 9e5])
    rho, c, alpha = (field(s, lambda x, value=value: value + 0 * x) for value in (1e3, 1.5e3, 1.0))
    forms = recipe("Attenuation of a pressure", s)["fluid"](rho, c, alpha, y, 5e5, (2e5, 1e6))
    forms["damping"] = inner(s.u, s.w) / 1.5e6 * s.right
    _, spectra = send_pulse(s, forms, 1.5e6, 5e5, 16, [3e-3, 4e-3, 5e-3], f)
    # This holds for waves in both directions, so the echoes of the ends do not matter.
    cosines = (spectra[:, 0] + spectra[:, 2]) / (2 * spectra[:, 1])
    assert abs(np.arccos(cosines).imag) / 1e-3 == pytest.approx((f / 5e5) ** y, rel=0.01)


@pytest.mark.serial
def test_all_of_johnson_and_christys_gold():
    f, values = gold()
    transfer = stw.passive_fit(f, values, rtol=0.05)
    error = abs(values_of(transfer, f) / values - 1).max()
    report(f"Gold: off by {error:.2%} with {len(transfer[1])} poles")
    assert error <= 0.05 and len(transfer[1]) <= 9


@pytest.mark.ranks
def test_the_echo_of_a_gold_film():
    s, thickness, epsilon, impedance = rod(4e-7, 8), 5e-8, 8.854188e-12, 376.7303
    in_film = mesh.locate_entities(s.mesh, 1, lambda x: abs(x[0] - 2.25e-7) < thickness * 0.51)
    film = dx(1, subdomain_data=mesh.meshtags(s.mesh, 1, in_film, 1))
    names = recipe("A refractive index", s, dx=film)
    f = names["f"]
    forms = {
        "mass": epsilon * s.mass,
        "stiffness": 1 / (epsilon * impedance**2) * s.stiffness,
        "damping": inner(s.u, s.w) / impedance * s.right,
        "convolutions": [names["gold"]],
    }
    energy, spectra = send_pulse(s, forms, impedance, 4e14, 30, [0], f)

    def reflection(index):
        k = 2 * np.pi * f * epsilon * impedance
        face, crossing = (1 - index) / (1 + index), np.exp(-2j * k * index * thickness)
        return face * (1 - crossing) / (1 - face**2 * crossing) * np.exp(-2j * k * 2e-7)

    fitted = np.sqrt(1 + values_of(names["H"], f) / (2j * np.pi * f) ** 2)
    assert gap(spectra[:, 0] - 1, reflection(fitted)) < 1e-4
    assert gap(spectra[:, 0] - 1, reflection(names["n"] - 1j * names["k"])) < 0.025
    assert energy[-1] < 1e-6 * energy.max()


@pytest.mark.ranks
def test_the_echo_of_a_porous_layer():
    s, f = rod(0.3, 6), np.geomspace(200, 2500, 17)
    names = recipe("An impedance", s, ds=s.right)
    forms = {"mass": 343.0**-2 * s.mass, "stiffness": s.stiffness, "convolutions": [names["liner"]]}
    energy, spectra = send_pulse(s, forms, 343.0, 1000, 30, [0], f)
    found = (spectra[:, 0] - 1) * np.exp(4j * np.pi * f * 0.3 / 343)
    fitted = 2j * np.pi * f / values_of(names["H"], f)
    for Z, bound in (fitted, 1e-4), (miki(f), 0.01):
        assert gap(found, (Z - 1.204 * 343) / (Z + 1.204 * 343)) < bound
    assert energy[-1] < 1e-6 * energy.max()


@pytest.mark.serial
def test_absorption_at_random_incidence():
    names = recipe("Absorption coefficients", rod(1.0, 1))
    f = np.geomspace(125, 4000, 21)
    # Paris's integral in closed form, for the impedance r + ix in units of ρ c.
    z = 2j * np.pi * f / values_of(names["H"], f)
    r, x, square = z.real, z.imag, abs(z) ** 2
    angle = (r**2 - x**2) / (x * square) * np.arctan2(x, 1 + r)
    found = 8 * r / square * (1 - r / square * np.log(1 + 2 * r + square) + angle)
    wanted = np.interp(np.log(f), np.log(names["bands"]), names["alpha"])
    assert abs(found - wanted).max() < 0.015
