"""The second-order Sobolev basis of the paper's section 4.1, with its polynomial part."""

from collections.abc import Callable

import attrs
import numpy as np

from causaldose.core.arrays import Floats
from causaldose.core.scales import DoseScale


@attrs.frozen
class SobolevBasis:
    """Functions on [0, 1]: `polynomial` powers, then `n_basis` cosines and sines by frequency.

    The powers are u - 1/2 and (u - 1/2)^2 / 2. Second derivatives are orthogonal across the
    basis, so the roughness of a combination is the sum of `penalty` times squared coefficients.
    """

    n_basis: int = 20
    polynomial: int = 2

    @property
    def penalty(self) -> Floats:
        """Each function's roughness, the integral of its squared second derivative: 1 / gamma."""
        return np.concatenate([[0.0, 1.0][: self.polynomial], self._frequencies**4])

    def __call__(self, unit: Floats) -> Floats:
        """The functions eta at `unit`, shape (m, polynomial + n_basis)."""
        powers = [unit - 0.5, (unit - 0.5) ** 2 / 2]
        columns = self._columns(unit, powers, lambda wave, _: wave)
        # Evenly spaced doses can all sit on a wave's zeros. Its rounding error is not a function.
        waves = columns[:, self.polynomial :]
        waves[:, (waves.max(axis=0, initial=0) < 1e-7) & (waves.min(axis=0, initial=0) > -1e-7)] = 0
        return columns

    def derivative(self, unit: Floats) -> Floats:
        """Their first derivatives."""
        powers = [np.ones(len(unit)), unit - 0.5]
        return self._columns(unit, powers, lambda wave, frequency: 1j * frequency * wave)

    @property
    def _frequencies(self) -> Floats:
        return 2 * np.pi * (np.arange(self.n_basis) // 2 + 1)

    def _columns(
        self,
        unit: Floats,
        powers: list[Floats],
        transform: Callable[[np.ndarray, float], np.ndarray],
    ) -> Floats:
        columns = np.empty((self.polynomial + self.n_basis, len(unit)))
        for index, power in enumerate(powers[: self.polynomial]):
            columns[index] = power
        waves = columns[self.polynomial :]
        # Powers of one complex exponential cost far less than a cosine and a sine each.
        turn, wave = np.exp(2j * np.pi * unit), np.sqrt(2)
        for index, frequency in enumerate(self._frequencies[::2]):
            wave = wave * turn
            value = transform(wave, frequency)
            waves[2 * index] = value.real
            waves[2 * index + 1 : 2 * index + 2] = value.imag
        return columns.T


@attrs.frozen
class Curves:
    """The candidates for the curve, Theta: a Sobolev basis on a scale of the dose."""

    basis: SobolevBasis
    scale: DoseScale

    def __call__(self, dose: Floats) -> Floats:
        """The basis at each dose, shape (m, P)."""
        return self.basis(self.scale(dose))

    def slope(self, dose: Floats) -> Floats:
        """Its derivative with respect to the dose."""
        return self.basis.derivative(self.scale(dose)) * self.scale.derivative(dose)[:, None]
