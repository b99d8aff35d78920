"""The law of the Kolmogorov-Smirnov distance. SciPy's takes a second to import."""

import math

import numpy as np


def distance_survival(distance: float, count: int) -> float:
    """P(D > distance) for so many draws, by the methods that Simard and L'Ecuyer (2011) choose."""
    from scipy.special import smirnov

    if np.isnan(distance):
        return np.nan
    if count * distance <= 0.5:
        return 1.0
    # Far out, a sample all but never strays on both sides.
    if distance >= 0.5 or count * distance**2 >= (4 if count <= 140 else 2.2):
        return 0.0 if count * distance**2 >= 370 else min(2 * float(smirnov(count, distance)), 1)
    is_small = count <= 140 or (count <= 100_000 and count * distance**1.5 <= 1.4)
    return float(np.clip(1 - (_durbin_cdf if is_small else _pelz_good_cdf)(distance, count), 0, 1))


def _durbin_cdf(distance: float, count: int) -> float:
    """P(D ≤ distance) by Durbin's (1968) matrix, scaled by 1/e so that its powers stay in range."""
    middle = math.ceil(count * distance)
    size, spare = 2 * middle - 1, middle - count * distance
    orders = np.arange(size)[:, None] - np.arange(size) + 1
    matrix, powers = (orders >= 0).astype(float), spare ** np.arange(1, size + 1)
    matrix[:, 0] -= powers
    matrix[-1] -= powers[::-1]
    matrix[-1, 0] += max(2 * spare - 1, 0) ** size
    matrix /= math.e * np.cumprod(np.arange(size + 1.0).clip(1))[orders.clip(0)]
    scale = math.exp(math.lgamma(count + 1) - count * math.log(count) + count)
    return scale * np.linalg.matrix_power(matrix, count)[middle - 1, middle - 1]


def _pelz_good_cdf(distance: float, count: int) -> float:
    """P(D ≤ distance) by Pelz and Good's (1976) series, to the third power of 1 / √count."""
    s, k = count * distance**2, np.arange(1, 13)
    a, b = (np.pi * (k - 0.5)) ** 2, (np.pi * k) ** 2
    cubic = [5 - 30 * s, 212 * s**2 - 60 * s, 135 * s**2 - 96 * s**3, -30 * s**3 - 90 * s**4]
    odd = [
        np.ones_like(a),
        (a - s) / 6,
        np.polyval([1 - 2 * s, 2 * s**2 - 5 * s, 6 * s**3 + 2 * s**2], a) / 72,
        np.polyval(cubic, a) / 6480,
    ]
    even = [0 * b, 0 * b, -b * s**2 / 36, (3 * s - b) * b * s**2 / 216]
    terms = odd @ np.exp(-a / (2 * s)) + even @ np.exp(-b / (2 * s))
    return math.sqrt(2 * math.pi / s) * float(np.polyval(terms[::-1], (count * s**3) ** -0.5))
