"""Business-cycle filters: their gains for theoretical moments, and the filters themselves for simulated series."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import scipy.linalg
from jaxtyping import Float

from qbjax.results.errors import InputError, check_number

Sample = Float[np.ndarray, "period series"]

FREQUENCIES = 512
"""Dynare's default. A band-pass filter's moments depend on it in the third digit, since its gain has jumps."""


@dataclasses.dataclass(frozen=True)
class HodrickPrescott:
    smoothing: float
    frequencies: int = FREQUENCIES

    def gain(self, cycles: np.ndarray) -> np.ndarray:
        """At so many cycles in `frequencies` periods."""
        weight = 4 * self.smoothing * (1 - np.cos(2 * np.pi * cycles / self.frequencies)) ** 2
        return weight / (1 + weight)

    def cycle(self, sample: Sample) -> Sample:
        # With D for second differences, the cycle is D' (D D' + I / smoothing)^-1 D y, and D D' is a band matrix.
        bands = np.repeat([[1.0], [-4.0], [6 + 1 / self.smoothing]], len(sample) - 2, axis=1)
        solved = scipy.linalg.solveh_banded(bands, np.diff(sample, 2, axis=0))
        return np.diff(np.pad(solved, ((2, 2), (0, 0))), 2, axis=0)

    def __str__(self) -> str:
        return f"HP filter, lambda = {self.smoothing:g}"


@dataclasses.dataclass(frozen=True)
class BandPass:
    """It keeps the cycles that last from `shortest` to `longest` periods."""

    shortest: float
    longest: float
    frequencies: int = FREQUENCIES
    leads: int = 12

    def gain(self, cycles: np.ndarray) -> np.ndarray:
        """That of the ideal filter, at so many cycles in `frequencies` periods."""
        return 1.0 * ((cycles * self.longest >= self.frequencies) & (cycles * self.shortest <= self.frequencies))

    def cycle(self, sample: Sample) -> Sample:
        """By the moving average of Baxter and King (1999), which loses `leads` periods at each end."""
        lags, high, low = np.arange(-self.leads, self.leads + 1), 2 / max(self.shortest, 2), 2 / self.longest
        weights = high * np.sinc(high * lags) - low * np.sinc(low * lags)
        return np.lib.stride_tricks.sliding_window_view(sample, len(lags), axis=0) @ (weights - weights.mean())

    def __str__(self) -> str:
        return f"band-pass filter, {self.shortest:g} to {self.longest:g} periods"


@dataclasses.dataclass(frozen=True)
class OneSidedHodrickPrescott:
    """The Kalman filter of the trend whose smoother is the HP filter (Stock and Watson, 1999)."""

    smoothing: float

    def cycle(self, sample: Sample) -> Sample:
        # The state is the trend and its lag. As in Dynare, it starts wide, on the line through the first two points.
        transition, variance = np.array([[2.0, -1.0], [1.0, 0.0]]), 1e5 * np.eye(2)
        state, trend = np.array([[2.0, -1.0], [3.0, -2.0]]) @ sample[:2], np.empty_like(sample)
        for period, observed in enumerate(sample):
            gain = variance[0] / (variance[0, 0] + 1)
            state = state + np.outer(gain, observed - state[0])
            trend[period] = state[0]
            state, variance = transition @ state, transition @ (variance - np.outer(gain, variance[0])) @ transition.T
            variance = (variance + variance.T) / 2 + np.diag([1 / self.smoothing, 0.0])
        return sample - trend

    def __str__(self) -> str:
        return f"one-sided HP filter, lambda = {self.smoothing:g}"


TwoSidedFilter = HodrickPrescott | BandPass
Filter = TwoSidedFilter | OneSidedHodrickPrescott


def chosen_filter(
    hp_filter: float | None, band_pass: Sequence[float] | None, frequencies: int = FREQUENCIES
) -> TwoSidedFilter | None:
    if hp_filter is not None and band_pass is not None:
        raise InputError("Choose one filter: the HP filter or the band-pass filter.")
    if hp_filter is not None:
        return HodrickPrescott(check_number(hp_filter, "hp_filter", above=0), frequencies)
    if band_pass is None:
        return None
    if np.shape(band_pass) != (2,):
        raise InputError(f"band_pass must give the shortest and the longest cycle, such as (6, 32), not {band_pass!r}.")
    shortest = check_number(band_pass[0], "The shortest cycle of the band", above=0)
    band = BandPass(shortest, check_number(band_pass[1], "The longest cycle of the band", above=shortest), frequencies)
    if not band.gain(np.arange(frequencies // 2 + 1)).any():
        raise InputError(f"The {band} keeps none of the {frequencies} frequencies that are used. Widen the band.")
    return band
