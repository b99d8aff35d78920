"""The same model, measured from another origin and in another unit."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

import jaxpp as pp
from jaxpp._parts.functions import takes_marks


class Frame(NamedTuple):
    """What is at x in the catalogue's own frame is at origin + unit · x in this one."""

    # A number, or one for each axis and any to spare.
    origin: Any = 0.0
    unit: float = 1.0

    def at(self, x):
        return self.offset(x) + self.lag(x)

    def back(self, x):
        return (x - self.offset(x)) / self.unit

    def offset(self, x):
        return np.array(self.origin[: np.shape(x)[-1]] if np.ndim(self.origin) else self.origin)

    def lag(self, x):
        return self.unit * np.asarray(x, float)

    def rate(self, x, dimension=1):
        return np.asarray(x, float) / self.unit**dimension

    def log_rate(self, x, dimension=1):
        return x - dimension * np.log(self.unit)

    def log_linear(self, intercept, slope, origin=0.0):
        slope = slope if eqx.is_array(slope) else np.array(slope)
        origin = origin if self == HOME else self.at(np.broadcast_to(origin, slope.shape))
        return pp.rates.LogLinear(
            self.log_rate(intercept, slope.size), slope / self.unit, origin=origin
        )

    def function(self, fn, dimension=0):
        if self == HOME:
            return fn
        return (MovedWithMark if takes_marks(fn) else Moved)(fn, self, dimension)

    def rate_function(self, fn, dimension=1):
        return self.function(fn, dimension)

    def map(self, fn):
        return fn if self == HOME else MovedMap(fn, self, 0)

    def module(self, module):
        return module if self.unit == 1 else Rescaled(module, self.unit)

    def given_to(self, fn):
        return fn if self == HOME else InFrame(fn, self)


HOME = Frame()


class AbstractMoved(eqx.Module):
    fn: Any
    frame: Frame = eqx.field(static=True)
    dimension: int = eqx.field(static=True)

    def value(self, x, *mark):
        home = (x - self.frame.offset(x).astype(x.dtype)) / self.frame.unit
        value = self.fn(home, *mark)
        # Without a dimension it may be a law.
        return value / self.frame.unit**self.dimension if self.dimension else value


class Moved(AbstractMoved):
    def __call__(self, x):
        return self.value(x)


class MovedWithMark(AbstractMoved):
    def __call__(self, x, mark):
        return self.value(x, mark)


class MovedMap(AbstractMoved):
    def __call__(self, x):
        return self.frame.offset(x).astype(x.dtype) + self.frame.unit * self.value(x)


class InFrame(eqx.Module):
    fn: Any
    frame: Frame = eqx.field(static=True)

    def __call__(self, key):
        return self.fn(key, self.frame)


class Rescaled(eqx.Module):
    """A module for `Custom`."""

    module: Any
    unit: float = eqx.field(static=True)

    def initial_state(self, start):
        return self.module.initial_state(start / self.unit)

    def update(self, state, elapsed, kind):
        return self.module.update(state, elapsed / self.unit, kind)

    def intensity(self, state, elapsed):
        return self.module.intensity(state, elapsed / self.unit) / self.unit

    def bound(self, state, elapsed):
        level, lasts = self.module.bound(state, elapsed / self.unit)
        return level / self.unit, lasts * self.unit
