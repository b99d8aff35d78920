"""Every public entry is documented, and the examples in those docstrings run."""

import doctest
import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpp as pp


def entries(module):
    for short in module.__all__:
        name, value = f"{module.__name__}.{short}", getattr(module, short)
        if inspect.ismodule(value):
            yield from entries(value)
            continue
        yield name, value
        for base in getattr(value, "__mro__", ()):
            for member, x in vars(base).items() if base.__module__.startswith("jaxpp") else ():
                x = getattr(x, "fget", None) or getattr(x, "__func__", x)
                if inspect.isfunction(x) and not member.startswith("_"):
                    yield f"{base.__name__}.{member}", x


ENTRIES = {name: x for module in (pp, pp.numpyro, pp.plot) for name, x in entries(module)}
EXAMPLES = {x.__doc__: name for name, x in ENTRIES.items() if ">>>" in (x.__doc__ or "")}


def test_every_public_function_gives_its_arguments_and_its_result():
    functions = {
        k: x for k, x in ENTRIES.items() if k.startswith("jaxpp") and inspect.isfunction(x)
    }
    assert len(functions) > 50
    missing = [
        f"{name}: {part}"
        for name, x in functions.items()
        for part in inspect.signature(x).parameters
        if not re.search(rf"^ +(\*?\w+, )*\*?{part}(, \w+)*:", x.__doc__ or "", re.MULTILINE)
    ]
    missing += [
        f"{name}: Returns"
        for name, x in functions.items()
        if inspect.signature(x).return_annotation is not None
        and not re.search("Returns:|Yields:", x.__doc__ or "")
    ]
    assert not missing


@pytest.mark.core
@pytest.mark.parametrize("text", EXAMPLES, ids=EXAMPLES.get)
def test_the_example_in_a_docstring_runs(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"jax": jax, "jnp": jnp, "np": np, "pp": pp, "__name__": "example"}
    test = doctest.DocTestParser().get_doctest(text, names, EXAMPLES[text], None, None)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        failed, attempted = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test)
    assert attempted
    assert not failed
