"""The plain loops that one would write without a library."""

import numpy as np

from .peers import Contender


def numba_exclusion(sites, backward, forward, end):
    import numba

    @numba.njit
    def run(occupied, random):
        current = 0
        for _ in range(random.poisson(sites * (backward + forward) * end)):
            place = random.random() * sites
            site = int(place)
            step = 1 if (place - site) * (backward + forward) < forward else -1
            target = (site + step) % sites
            if occupied[site] and not occupied[target]:
                occupied[site], occupied[target] = False, True
                current += step
        return current

    return Contender(lambda: run(np.arange(sites) % 2 == 0, np.random.default_rng(0)))


def numpy_default_times(speed, mean, volatility, initial, end, steps, paths):
    def run():
        random, step = np.random.default_rng(0), end / steps
        unit = volatility**2 * -np.expm1(-speed * step) / (4 * speed)
        rate, left = np.full(paths, initial), random.exponential(size=paths)
        times = np.full(paths, np.inf)
        for index in range(steps):
            centre = rate * np.exp(-speed * step) / unit
            later = unit * random.noncentral_chisquare(4 * speed * mean / volatility**2, centre)
            spent = (rate + later) / 2 * step
            now = (left > 0) & (left <= spent)
            times[now] = (index + left[now] / spent[now]) * step
            rate, left = later, left - spent
        return times

    return Contender(run)


def numpy_migration(generator, initial, end):
    def run():
        random, moves = np.random.default_rng(0), np.maximum(generator, 0).cumsum(1)
        rating, now, history = initial.copy(), np.zeros(len(initial)), []
        rows = np.arange(len(initial))
        while (rows := rows[moves[rating[rows], -1] > 0]).size:
            now[rows] += random.exponential(size=rows.size) / moves[rating[rows], -1]
            rows = rows[now[rows] < end]
            odds = moves[rating[rows]]
            rating[rows] = np.sum(odds < random.random((rows.size, 1)) * odds[:, -1:], axis=1)
            history.append((rows, now[rows], rating[rows]))
        return history

    return Contender(run)
