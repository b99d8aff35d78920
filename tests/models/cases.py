"""A model of the catalogue, with the few programs that all of its checks share.

Compiling is nearly all that the contract costs. So each program takes the model, the window and
the data as arguments of one shape, and a check only chooses their values.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxpp as pp
from jaxpp._data.realisation import columns_of
from jaxpp._numerics.arrays import concatenate, parts_of, replaced, take
from jaxpp._parts.kernels.tapered import TaperedOmori

from .catalogue import IN_SPACE, IN_SPACE_TIME, MODELS
from .frames import HOME, AbstractMoved, Frame
from .long_run import LONG_RUN

START, END, CAPACITY = 2.0, 22.0, 192
PATHS, ROWS = 2048, 64
# For a model with a random field, enough that their error is small beside that of the paths.
DRAWS = {"key": jax.random.key(9), "n": 4096}
NAMES = [*MODELS, *IN_SPACE_TIME, *(f"space-{x}" for x in IN_SPACE)]


@functools.partial(jax.jit, static_argnames="capacity")
def _sample(model, window, keys, capacity):
    return jax.vmap(lambda key: model.sample(key, window, capacity=capacity))(keys)


def _score_one(model, data, t):
    value, slope = jax.value_and_grad(lambda x: x.log_likelihood(data))(model)
    if t is None:
        return value, slope
    return value, slope, model.intensity(t, data), model.compensator(t, data)


@jax.jit
def _score(model, data, t):
    # The rows share their window, over which a rate in space is then integrated once.
    window = take(data.window, 0)
    return jax.vmap(lambda row, t: _score_one(model, replaced(row, window=window), t))(data, t)


@jax.jit
def _log_laplace(model, f, window, region):
    options = {"region": region, "log": True, "return_error": True}
    return pp.laplace_functional(model, f, window, **options, **DRAWS)


def exact(values):
    """An array with every digit, in either mode."""
    with jax.enable_x64(True):
        return jnp.asarray(values, float)


def places(paths):
    """In float64, with the padding."""
    return columns_of(paths)[0].to_numpy()


class Case:
    def __init__(self, name, frame=HOME):
        self.name, self.frame, self.has_places = name, frame, name in IN_SPACE_TIME
        self.in_time = name in MODELS or self.has_places
        if self.has_places:
            self.model, self.area = IN_SPACE_TIME[name](frame)
            self.window = self.window_between(START, END)
        elif self.in_time:
            self.model, self.window = MODELS[name](frame), self.interval(START, END)
        else:
            self.model, self.window = IN_SPACE[name.removeprefix("space-")](frame)
        self.dimension = getattr(self.window, "dimension", 1) + 2 * self.has_places
        self.is_stationary = getattr(self.model, "start", None) == "stationary"
        self.has_intensity = self.in_time and hasattr(self.model, "intensity")

    @property
    def traits(self):
        flags = {
            "time": self.in_time,
            "space": not self.in_time,
            "likelihood": hasattr(self.model, "log_likelihood"),
            "intensity": self.has_intensity,
            # Whether the likelihood of a sample is its density, which needs no unseen past.
            "density": hasattr(self.model, "log_likelihood") and not self.is_stationary,
            "functionals": hasattr(self.model, "_log_pgfl"),
            "parameters": bool(self.free[0].size),
            "curvature": not isinstance(self.model, pp.neural.Model),
            "long run": self.name in LONG_RUN,
            "free units" if self.shares_programs(Frame(unit=2.0)) else "dear units": True,
        }
        return {name for name, holds in flags.items() if holds}

    @property
    def has_function(self):
        """Of a place, which it gets rounded to the working type."""
        return bool(parts_of(self.model, AbstractMoved))

    def shares_programs(self, frame):
        """A user's function does not, since the frame is written into it."""
        return jax.tree.structure(Case(self.name, frame).model) == jax.tree.structure(self.model)

    def interval(self, start, end):
        return pp.Interval(*self.frame.at([start, end]))

    def window_between(self, start, end):
        interval = self.interval(start, end)
        return pp.SpaceTime(interval, self.area) if self.has_places else interval

    @functools.cached_property
    def free(self):
        free, rebuild = pp.unconstrain(self.model)
        vector, unflatten = ravel_pytree(free)
        return np.asarray(vector), lambda x: rebuild(unflatten(jnp.asarray(x)))

    def nudged(self, by):
        return self.free[1](self.free[0] + by)

    def sample(self, model=None, window=None, *, paths=512, capacity=CAPACITY, impl=None):
        """The first so many paths of one key, on the host."""
        keys = jax.random.split(jax.random.key(2, impl=impl), PATHS)[:paths].reshape(-1, 512)
        return concatenate([self.sample_from(x, model, window, capacity) for x in keys])

    def sample_from(self, keys, model=None, window=None, capacity=CAPACITY):
        return jax.device_get(_sample(model or self.model, window or self.window, keys, capacity))

    @functools.cached_property
    def paths(self):
        return self.sample(paths=PATHS)

    def scored(self, paths):
        """What the likelihood takes: a stationary model needs a history."""
        return (
            jax.device_get(paths.split(self.frame.at(START + 0.05))[1])
            if self.is_stationary
            else paths
        )

    def score(self, data, model=None, t=None):
        """The likelihood and its gradient, and in time the intensity and compensator at `t`.

        By default `t` is each row's own slots, then its window's end.
        """
        if t is None and self.has_intensity:
            t = np.c_[places(data), data.window.to_numpy()[1]]

        def run(rows):
            times = None if t is None else exact(t[rows])
            return jax.device_get(_score(model or self.model, take(data, rows), times))

        rows = np.resize(np.arange(len(data)), -(-len(data) // ROWS) * ROWS).reshape(-1, ROWS)
        return take(concatenate([run(x) for x in rows]), slice(len(data)))

    @functools.cached_property
    def data(self):
        return self.scored(take(self.paths, slice(1024)))

    @functools.cached_property
    def scores(self):
        return self.score(self.data)

    def along(self, slopes, direction, centre=None):
        """Gradients in the model's leaves, as slopes along a direction in its free parameters."""
        centre = self.free[0] if centre is None else centre
        up, down = (jax.tree.leaves(self.free[1](centre + x * direction)) for x in (1e-5, -1e-5))
        terms = zip(jax.tree.leaves(slopes), up, down, strict=True)
        moved = [
            (x, np.asarray(a) - np.asarray(b)) for x, a, b in terms if not np.array_equal(a, b)
        ]
        return sum((x * step).reshape(len(x), -1).sum(1) for x, step in moved) / 2e-5

    def test_function(self, level, slope):
        """exp(level + slope · x) in the catalogue's frame, and the same for the host."""
        slopes = slope if self.in_time else slope * np.array([1.0, -2.0, 0.5])[: self.dimension]
        origin = self.frame.at(0 * slopes)
        rate = pp.rates.LogLinear(np.log(level), slopes / self.frame.unit, origin=origin)
        return rate, lambda x: level * np.exp(np.dot(self.frame.back(x), slopes))

    def region(self, lower, upper):
        """Shares of the window's first axis. In space it crosses the boundary."""
        if self.in_time:
            return self.interval(*(START + (END - START) * np.array([lower, upper])))
        corners = np.array([(2 * lower, -1, -1), (2 * upper, 0.6 + 2 * (upper > 1), 3)])
        return pp.Box(*self.frame.at(corners[:, : self.dimension]))

    def log_laplace(self, f, region, model=None, window=None):
        return np.array(_log_laplace(model or self.model, f, window or self.window, region), float)

    def programs(self):
        """Each shared program, with arguments for which it has been traced already."""
        keys = jax.random.split(jax.random.key(2), 512)
        yield functools.partial(_sample, capacity=CAPACITY), self.model, self.window, keys
        if "likelihood" in self.traits:
            data = self.scored(take(self.sample(), slice(ROWS)))
            t = exact(np.zeros((ROWS, CAPACITY + 1))) if self.has_intensity else None
            yield _score, self.model, data, t
        if "functionals" in self.traits:
            f, region = self.test_function(0.1, 0.05)[0], self.region(0.2, 0.7)
            yield _log_laplace, self.model, f, self.window, region

    def frames(self):
        """Far from the origin, then in a large unit and a small one."""
        far = Frame(1.7e9 + 0.3) if self.in_time else Frame((5e5 + 0.37, 4e6 + 0.11, -3e3), 50.0)
        return {"far": far, "large": Frame(unit=86400.0), "small": Frame(unit=1e-4)}


@functools.cache
def traits_of(name):
    return Case(name).traits


def parametrize_cases(metafunc, marks_for):
    """Give a test every model that has the traits in its `cases` mark, each on one worker."""
    if "case" not in metafunc.fixturenames:
        return
    mark = metafunc.definition.get_closest_marker("cases")
    wanted, names = (set(mark.args), mark.kwargs.get("among", NAMES)) if mark else (set(), NAMES)
    rows = [
        pytest.param(x, marks=[pytest.mark.xdist_group(x), *marks_for(x)])
        for x in names
        if wanted <= traits_of(x)
    ]
    metafunc.parametrize("case", rows, indirect=True, scope="module")


def case_fixture():
    @pytest.fixture(scope="module")
    def case(request):
        with jax.enable_x64(True):
            built = Case(request.param)
        yield built
        jax.clear_caches()

    return case


def is_approximate(model):
    """Power laws and quadrature have a stated error. All else is exact but for rounding."""
    by_sum = isinstance(
        getattr(model, "kernel", None), pp.kernels.PowerLaw | pp.kernels.Omori | TaperedOmori
    )
    return by_sum or not getattr(model, "_has_integral", True)


def floats(tree):
    return [x for x in jax.tree.leaves(tree) if eqx.is_inexact_array(x)]
