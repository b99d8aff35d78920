"""Space-time ETAS on the Californian catalogue, beside plain JAX over all pairs with L-BFGS."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxpp as pp

from .neural import DATA
from .peers import Contender

LEAST = 3.6
START = {"mu": 0.1, "K": 0.01, "alpha": 1.5, "c": 0.01, "p": 1.1}
START |= {"d": 1.0, "gamma": 0.5, "q": 1.8, "tau": 1000.0}


def california():
    outline = np.loadtxt(DATA / "california_etas_region.csv", delimiter=",", skiprows=1)[:, 2:]
    events = pp.read_events(
        DATA / "california_etas.csv",
        window=("1971-01-01", "2007-01-01"),
        unit="days",
        marks="magnitude",
        coords=("x", "y"),
        region=pp.Polygon(outline),
        outside="drop",
    )
    return events, float(events.times_of("1981-01-01"))


def plain_jax(events, start):
    """The integrals are by Gauss's rule: in log(t + c), and in the angle that each edge spans."""
    frame, end = events.to_frame("pandas"), float(events.window.end)
    t, xy, m = frame.time.to_numpy(), frame[["x", "y"]].to_numpy(), frame.mark.to_numpy() - LEAST
    lags = t[t > start, None] - t
    squares = np.sum((xy[t > start, None] - xy) ** 2, axis=-1)
    nodes, weights = np.polynomial.legendre.leggauss(32)
    nodes, weights = (nodes + 1) / 2, weights / 2
    corners = np.asarray(events.window.region.edges) @ [1, 1j] - (xy @ [1, 1j])[:, None, None]
    first, along = corners[..., 0], np.diff(corners)[..., 0]
    angles = np.angle(corners[..., 1] / first)[..., None]
    rays = (first / abs(first))[..., None] * np.exp(1j * angles * nodes)
    reaches = ((first / along).imag[..., None] / (rays / along[..., None]).imag) ** 2
    arrays = jax.device_put((lags, squares, reaches, angles * weights / (2 * np.pi)))
    area = float(events.window.region.measure)

    def natural(x):
        values = dict(zip(START, jnp.exp(x), strict=True))
        return values | {"q": values["q"] + 1}

    @jax.jit
    @jax.value_and_grad
    def loss(x, lags, squares, reaches, shares):
        mu, K, alpha, c, p, d, gamma, q, tau = natural(x).values()
        sizes, spreads = K * jnp.exp(alpha * m), d * jnp.exp(gamma * m)
        lag = jnp.maximum(lags, 0)
        logs = -p * jnp.log(lag + c) - lag / tau - q * jnp.log1p(squares / spreads)
        terms = jnp.where(lags > 0, sizes * (q - 1) / (np.pi * spreads) * jnp.exp(logs), 0)
        lower, upper = jnp.log(np.maximum(start - t, 0) + c), jnp.log(end - t + c)
        u = lower[:, None] + (upper - lower)[:, None] * nodes
        in_time = (upper - lower) * (jnp.exp((1 - p) * u - (jnp.exp(u) - c) / tau) @ weights)
        beyond = jnp.exp((1 - q) * jnp.log1p(reaches / spreads[:, None, None]))
        children = sizes * in_time * jnp.sum(shares * (1 - beyond), axis=(1, 2))
        return mu * (end - start) + children.sum() - jnp.log(mu / area + terms.sum(1)).sum()

    def run():
        guess = np.log(list((START | {"q": START["q"] - 1}).values()))
        found = optimize.minimize(loss, guess, tuple(arrays), "L-BFGS-B", jac=True)
        return natural(found.x)

    scored = events.split(start)[1]
    return Contender(run, lambda x: pp.SpaceTimeETAS(**x, m0=LEAST).log_likelihood(scored))


def fit_california(_):
    events, start = california()
    scored = events.split(start)[1]
    ours = Contender(
        lambda: pp.fit(pp.SpaceTimeETAS(**START, m0=LEAST), scored),
        lambda result: result.log_likelihood if result.converged else -np.inf,
    )
    return ours, {"plain JAX": lambda: plain_jax(events, start)}
