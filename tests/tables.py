"""Measured and modelled media, and the values of a fit, for the tests of `passive_fit`."""

import numpy as np

# The wavelength in µm, n and k, from P. B. Johnson and R. W. Christy, Phys. Rev. B 6, 4370 (1972).
GOLD = np.array(
    [
        *[(0.3974, 1.47, 1.952), (0.4133, 1.46, 1.958), (0.4305, 1.45, 1.948)],
        *[(0.4509, 1.38, 1.914), (0.4714, 1.31, 1.849), (0.4959, 1.04, 1.833)],
        *[(0.5209, 0.62, 2.081), (0.5486, 0.43, 2.455), (0.5821, 0.29, 2.863)],
        *[(0.6168, 0.21, 3.272), (0.6595, 0.14, 3.697), (0.7045, 0.13, 4.103)],
        *[(0.7560, 0.14, 4.542), (0.8211, 0.16, 5.083), (0.8920, 0.17, 5.663)],
        *[(0.9840, 0.22, 6.350), (1.0880, 0.27, 7.150), (1.2160, 0.35, 8.145)],
        *[(1.3930, 0.43, 9.519), (1.6100, 0.56, 11.21), (1.9370, 0.92, 13.78)],
    ]
)


def gold():
    """The frequencies in Hz, and σ² (ε − 1)."""
    wavelengths, n, k = GOLD.T
    f = 299792458e6 / wavelengths
    return f, (2j * np.pi * f) ** 2 * ((n - 1j * k) ** 2 - 1)


def miki(f, thickness=0.05):
    """The impedance of a porous layer of 10 kPa s / m² on a rigid wall, by Miki's model."""
    impedance = 413 * (1 + (5.50 - 8.43j) * (f / 10) ** -0.632)
    k = 2 * np.pi * f / 343 * (1 + (7.81 - 11.41j) * (f / 10) ** -0.618)
    return impedance / np.tanh(1j * k * thickness)


def values_of(transfer, f):
    """H(2πi f), with each pole beside a zero so that no product overflows."""
    zeros, poles, gain = transfer
    sigma = 2j * np.pi * np.asarray(f)[:, None]
    paired = (sigma - zeros[: len(poles)]) / (sigma - poles)
    return gain * paired.prod(axis=1) * (sigma - zeros[len(poles) :]).prod(axis=1)
