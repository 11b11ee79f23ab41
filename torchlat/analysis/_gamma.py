"""Wolff's Gamma method (hep-lat/0306017), and the tests of whether its error holds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from torchlat._arguments import typed
from torchlat._errors import InputError
from torchlat.analysis._estimate import Estimate, doubted, frozen_estimate
from torchlat.analysis._series import Array, Series, check_orientation, matched, replicas_of

# tools/studies/error_study.py measures what these limits let through.
_SHORTEST_TOTAL, _SHORTEST_REPLICA = 100, 10  # in units of tau_int
_LEAST_AGREEMENT = 1e-4
_FIRST_DECAY = 0.7
_START_SIGMAS = 4  # so that it errs as rarely as the test of the replicas
_SKEW_ALLOWANCE = 1.25
_LARGEST_SKEWNESS = 4  # more comes from outliers that were seen, and so are in the error
MARGIN = 1.5  # on the steps that are asked for, since a short series underestimates tau_int


class _Spread(NamedTuple):
    variance: float
    summed: float
    """The autocovariance summed over all lags. Over the number of samples, it is the error^2."""
    window: int
    closed: bool
    """Whether the window ended before the series did."""

    @property
    def tau_int(self) -> float:
        return self.summed / (2 * self.variance)


@dataclass(frozen=True)
class SlowMode:
    """A series (replicas, n) that changes slowly, with its own tau_int and window."""

    values: Array
    tau_int: float
    window: int

    def thinned(self, every: int) -> "SlowMode":
        return SlowMode(self.values[:, ::every], self.tau_int / every, self.window // every)


def autocorrelation(series: Series) -> Array:
    """The autocovariance up to half the length of the longest replica, about the mean of all."""
    return _autocovariance(replicas_of(series))


@typed
def gamma_method(series: Series, s: float = 1.5, *, slow_window: int = 0) -> Estimate:
    """The mean of a series (n,) or (replicas, n), or of a list of replicas of any lengths.

    `s` is Wolff's S, which sets the window. That window misses a weak coupling to a slow mode. Give
    the window of the slowest observable as `slow_window`, and it is used instead if tau_int has
    grown significantly by then. Masked entries are left out, and tau_int counts those that remain.

    Wolff's error is widened for a skewed series, by a factor that tends to 1 as the series grows.
    """
    if not 0 < s < math.inf:
        raise InputError(f"s must be positive, not {s}")
    check_orientation(series)
    return mean_of(series, s, slow_window=slow_window)


def mean_of(
    series: Series, s: float = 1.5, *, slow_window: int = 0, modes: Sequence[SlowMode] = ()
) -> Estimate:
    """`gamma_method` for a series whose axes are known to be right, and that may feel `modes`."""
    rows, *mode_rows = matched(series, *(mode.values for mode in modes))
    joined, length = np.concatenate(rows), max(map(len, rows))
    mean, total = float(joined.mean()), joined.size
    if length < 2:
        fewest = MARGIN * max(_SHORTEST_TOTAL / total, _SHORTEST_REPLICA) / 2
        return doubted(Estimate(mean, math.nan, math.nan, math.nan), "too short", fewest)
    if max(map(np.ptp, rows)) <= 1e-14 * np.abs(joined).max():
        return frozen_estimate(mean, length)

    spread = _spread(rows, s, max([slow_window, *(mode.window for mode in modes)]))
    if modes:
        slow = _spread_with_modes(rows, s, modes, [np.concatenate(each) for each in mode_rows])
        if slow.summed > spread.summed:
            spread = spread._replace(summed=slow.summed, window=max(spread.window, slow.window))
    tau, window = spread.tau_int, spread.window
    tau_error = 2 * tau * math.sqrt(max(window + 0.5 - tau, 0.5) / total)
    error = math.sqrt(spread.summed / total) * _widening(joined, total / (2 * tau))
    found = Estimate(mean, error, tau, tau_error, window)

    fewest = tau * max(_SHORTEST_TOTAL / len(rows), _SHORTEST_REPLICA)
    if total / len(rows) < fewest or not spread.closed:
        found = doubted(found, "too short", max(MARGIN * fewest - total / len(rows), length / 2))
    if (shift := _shift_by_start(rows, found)) > 0:
        # That shift falls as 1 / n, and the error as its root. Half an error is harmless.
        found = doubted(found, "remembers its start", length * ((2 * shift) ** 2 - 1))
    scatter = sum(len(row) * (row.mean() - mean) ** 2 for row in rows) / spread.summed
    if len(rows) > 1 and special.gammaincc((len(rows) - 1) / 2, scatter / 2) < _LEAST_AGREEMENT:
        slowest = tau * scatter / (len(rows) - 1)
        found = doubted(found, "replicas disagree", max(_SHORTEST_REPLICA * slowest, length))
    return found


def relaxation_time(series: Array) -> float:
    """tau_int of a series (replicas, n) about 0, from how fast its autocorrelation begins to fall.

    For a reversible chain that is a lower bound. Unlike the sum up to a window, it has little noise
    in a short series.
    """
    lag, variance = 1, np.mean(series**2)
    while True:
        rho = 1 - np.mean((series[:, lag:] - series[:, :-lag]) ** 2) / (2 * variance)
        if rho < _FIRST_DECAY or 4 * lag > series.shape[1]:
            each_step = float(np.clip(rho, 0, 1 - 1e-9)) ** (1 / lag)
            return (1 + each_step) / (2 * (1 - each_step))
        lag *= 2


def _autocovariance(rows: Sequence[Array]) -> Array:
    length, mean = max(map(len, rows)), np.concatenate(rows).mean()
    size, lags = fft.next_fast_len(2 * length, real=True), np.arange(length // 2 + 1)
    power, pairs = np.zeros(size // 2 + 1), np.zeros_like(lags)
    for row in rows:
        power += np.abs(fft.rfft(row - mean, size)) ** 2
        pairs += (len(row) - lags).clip(0)
    return np.asarray(fft.irfft(power, size)[lags] / pairs)


def _spread(rows: Sequence[Array], s: float, slow_window: int = 0) -> _Spread:
    gamma, total = _autocovariance(rows), sum(map(len, rows))
    windows = np.arange(1, len(gamma))
    with np.errstate(all="ignore"):
        tau_int = 0.5 + np.nan_to_num(np.cumsum(gamma[1:]) / gamma[0])
        tau = s / np.log((2 * tau_int + 1) / (2 * tau_int - 1))
        enough = (tau_int <= 0.5) | (np.exp(-windows / tau) < tau / np.sqrt(windows * total))
    window = int(windows[enough.argmax() if enough.any() else -1])
    slow = min(slow_window, len(windows))
    noise = 4 * math.sqrt(max(slow, 0) / total)
    if slow > window and tau_int[slow - 1] > tau_int[window - 1] * (1 + noise):
        window = slow

    # Never below the variance of independent data: a negative sum is noise, or too short a window.
    summed = float(max(2 * tau_int[window - 1], 1) * gamma[0])
    # Subtracting the estimated mean lowers every Gamma(t) by summed / total.
    variance, summed = float(gamma[0]) + summed / total, summed * (1 + (2 * window + 1) / total)
    return _Spread(variance, summed, window, bool(enough.any()))


def _spread_with_modes(
    rows: Sequence[Array], s: float, modes: Sequence[SlowMode], mode_values: Sequence[Array]
) -> _Spread:
    """Split the series into the parts that follow the slow modes, and the rest.

    Each part decays with its mode's tau_int. So it counts in full, even where its tail in the
    series' own autocorrelation is lost in noise.
    """
    rest, slow, window = np.concatenate(rows), 0.0, 0
    for mode, values in zip(modes, mode_values, strict=True):
        centred = values - values.mean()
        part = centred * (centred @ (rest - rest.mean())) / (centred @ centred or 1)
        share = max(2 * mode.tau_int, 1) * float(part.var())
        window = mode.window if share > max(slow, rest.var()) else window
        rest, slow = rest - part, slow + share
    fast = _spread(np.split(rest, np.cumsum([len(row) for row in rows])[:-1]), s)
    return fast._replace(summed=fast.summed + slow, window=window)


def _widening(values: Array, independent: float) -> float:
    """A skewed series that has missed its rare large values has a low mean and a low error at once.

    So three errors cover less than they should, by a term in skewness / sqrt(samples).
    """
    scaled = (values - values.mean()) / values.std()
    skewness = min(abs(float(np.mean(scaled * scaled * scaled))), _LARGEST_SKEWNESS)
    return 1 + _SKEW_ALLOWANCE * skewness / math.sqrt(independent)


def _shift_by_start(rows: Sequence[Array], found: Estimate) -> float:
    """How many errors the first steps move the mean, if by more than one and more than by chance.

    Each replica begins far from equilibrium in the same way. More replicas shrink the error and
    leave that shift as it is.
    """
    length, total = max(map(len, rows)), sum(map(len, rows))
    sums, counts = np.zeros(length), np.zeros(length)
    for row in rows:
        sums[: len(row)] += row - found.mean
        counts[: len(row)] += 1
    cuts = np.unique(np.ceil(found.tau_int * 2.0 ** np.arange(math.ceil(math.log2(length)))))
    last = cuts[cuts <= length / 2].astype(int) - 1
    early = counts.cumsum()[last]
    shifts = np.abs(sums.cumsum()[last]) / (total - early) / found.error
    by_chance = _START_SIGMAS * np.sqrt(early / (total - early))
    return float(shifts[shifts > np.maximum(by_chance, 1)].max(initial=0))
