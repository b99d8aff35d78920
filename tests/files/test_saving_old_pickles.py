"""Pickles of version 0.1.0 open, wherever the code has moved since.

That release wrote `0.1.0-others.pickle`, which holds what the other released files lack.
"""

import pickle
import pkgutil
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import jaxpp as pp

RELEASED = Path(__file__).parents[1] / "released"


@pytest.fixture(scope="module")
def stored():
    return pickle.loads((RELEASED / "0.1.0-others.pickle").read_bytes())


def test_every_public_class_and_function_is_found(stored):
    for path, found in stored["public"].items():
        assert found is pkgutil.resolve_name(path)


def test_objects_have_all_their_fields(stored):
    objects = stored["objects"]
    assert jax.tree.leaves(objects)
    assert objects["far"] == pp.Box([5e5, 4e6], [5e5 + 10, 4e6 + 10])
    assert objects["logit"] == pp.fields.LogitGaussian(0.0, 1.0, 0.5)
    assert objects["status"] is pp.Status.OVERFLOW
    assert objects["stop"].estimate.n == 8
    assert len(objects["each"].to_frame()) == 2
    assert objects["const"](1.0) == objects["const"].value


def test_methods_work(stored):
    assert stored["bound"]()["time"].tolist() == [1.0, 2.0]
    assert all(map(callable, stored["inherited"]))


def test_a_process_need_not_have_imported_jaxpp():
    script = """
import pickle, sys
assert pickle.loads(b"cjaxpp._models.renewal.renewal\\nRenewal\\n.").__name__ == "Renewal"
assert pickle.loads(b"cjaxpp._edges.credit.migration\\nRatingPath\\n.").__name__ == "RatingPath"
assert "jaxpp.exclusion" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(pp.__file__).parents[1])


def test_names_that_never_existed_are_still_errors():
    with pytest.raises(ModuleNotFoundError):
        pickle.loads(b"cjaxpp._edges.nothing\nThing\n.")
    with pytest.raises(AttributeError):
        pickle.loads(b"cjaxpp._data.events\nThing\n.")
