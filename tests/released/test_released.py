"""What a release offered, and what it saved, still works.

To add to the public interface: `python -m tests.released.test_released >> tests/released/api.txt`.
A line that is there may only gain an argument that has a default, at its end.
"""

import dataclasses
import enum
import inspect
import pickle
import re
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import jaxpp as pp

from ..helpers import assert_trees_close
from ..models.catalogue import IN_SPACE, MODELS

HERE = Path(__file__).parent
HOOKS = {
    pp.kernels.AbstractKernel: ("_integral", "_rate", "_support"),
    pp.laws.AbstractLaw: ("_log_survival", "_log_density", "_invert", "_moment"),
}
# Built only by jaxpp.
RETURNED = (
    "(Arrows|Envelope|Estimate|Events|Families|Fit|Points|RatingPath|Result|Sample|Trajectory"
    "|ConfidenceIntervals|LikelihoodTerms|NextEvent|PredictionScores|TrainingRecord)$"
)


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    bare = [x.replace(annotation=x.empty) for x in parameters if x.name != "self"]
    return re.sub(r"<function (\w+) at \w+>", r"\1", str(inspect.Signature(bare)))


def describe_class(name, kind):
    if issubclass(kind, enum.Enum):
        yield from (f"{name}.{x.name} = {x.value}" for x in kind)
    is_built = not issubclass(kind, enum.Enum | Warning) and not re.search(RETURNED, name)
    yield name + (signature(kind.__init__) if is_built else "")
    own = [base for base in kind.__mro__ if base.__module__.startswith("jaxpp")]
    names = {x for base in own for x in vars(base)} | set(getattr(kind, "__dataclass_fields__", ()))
    for member in sorted({x for x in names if not x.startswith("_")} | set(HOOKS.get(kind, ()))):
        value = getattr(kind, member, None)
        if not isinstance(value, enum.Enum):
            yield f"{name}.{member}" + (signature(value) if inspect.isroutine(value) else "")


def interface(module):
    for short in module.__all__:
        name, value = f"{module.__name__}.{short}", getattr(module, short)
        if inspect.ismodule(value):
            yield from interface(value)
        elif inspect.isclass(value):
            yield from describe_class(name, value)
        else:
            yield name + signature(value)


def present_interface():
    return [line for module in (pp, pp.numpyro, pp.plot) for line in interface(module)]


def listed_interface():
    return set((HERE / "api.txt").read_text().splitlines())


def test_the_public_interface_is_the_listed_one():
    assert not listed_interface() - set(present_interface()), "These were released."
    assert not set(present_interface()) - listed_interface(), "List these, if they are meant."


def test_models_whose_fields_became_private_can_still_be_replaced():
    law, other, kernel = (
        pp.laws.Weibull(2.0, 1.0),
        pp.laws.Gamma(1.0, 1.0),
        MODELS["hawkes"]().kernel,
    )
    for build, arguments, changes in [
        (pp.Renewal, {"gaps": law, "start": "event"}, {"gaps": other}),
        (pp.Renewal, {"gaps": law, "start": other}, {"start": "delayed"}),
        (pp.RenewalHawkes, {"gaps": law, "kernel": kernel, "impact": jnp.exp}, {"candidates": 9}),
        (pp.Marked, {"model": pp.Poisson(1.0), "law": law}, {"model": pp.Poisson(2.0)}),
        (pp.Marked, {"model": pp.Poisson(1.0), "law": law}, {"law": other}),
    ]:
        found = dataclasses.replace(build(**arguments), **changes)
        assert eqx.tree_equal(found, build(**arguments | changes))
        assert not re.search(r"\b_\w+=", repr(found))


def test_pickles_of_the_first_release_open():
    stored = pickle.loads((HERE / "0.1.0.pickle").read_bytes())
    for name, model in stored["models"].items():
        assert_trees_close(model, MODELS[name](), rtol=1e-12)
    for name, pair in stored["in space"].items():
        assert_trees_close(pair, IN_SPACE[name](), rtol=1e-12)
    events, result = stored["events"], stored["fit"]
    assert result.to_frame()["target"].tolist()[:2] == list(events.labels)
    assert_allclose(result.model.log_likelihood(events), result.log_likelihood)
    for item, printed in stored["others"]:
        assert item.to_frame().to_csv() == printed


def test_equinox_files_of_the_first_release_open():
    stored = pickle.loads((HERE / "0.1.0.pickle").read_bytes())
    wanted = [MODELS[name]() for name in stored["models"]], stored["events"]
    found = eqx.tree_deserialise_leaves(HERE / "0.1.0.eqx", jax.tree.map(jnp.zeros_like, wanted))
    assert_trees_close(found, wanted, rtol=1e-12)
    assert np.all(found[1].to_numpy() > 1.7e9)


if __name__ == "__main__":
    print(*(x for x in present_interface() if x not in listed_interface()), sep="\n")
