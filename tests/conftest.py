import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

from .shards import ROOT, Shards, add_options

NO_DATA = "the public data sets are absent; set JAXPP_DATA to their folder"

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")

# Tests patch the library, which its own cache cannot see. That cache has tests of its own.
os.environ["JAXPP_CACHE_BYTES"] = "0"
# Compiled programs are kept between runs, and shared between workers. The limit brings a lock.
if not jax.config.jax_compilation_cache_dir:
    jax.config.update("jax_compilation_cache_dir", str(ROOT / ".cache" / "programs"))
jax.config.update("jax_compilation_cache_max_size", 2**32)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    add_options(parser)


def pytest_configure(config):
    config.pluginmanager.register(Shards(config))


def pytest_itemcollected(item):
    """Keep a file's tests on one worker, where they share compiled programs."""
    if not item.get_closest_marker("xdist_group"):
        item.add_marker(pytest.mark.xdist_group(item.path.stem))


def pytest_terminal_summary(terminalreporter):
    skipped = [x for x in terminalreporter.stats.get("skipped", ()) if NO_DATA in str(x.longrepr)]
    if skipped:
        message = f"{len(skipped)} REFERENCES ON REAL DATA WERE NOT CHECKED"
        terminalreporter.write_sep("!", message, red=True, bold=True)
        terminalreporter.write_line(f"They were skipped, since {NO_DATA}.")
        if os.environ.get("GITHUB_ACTIONS"):
            terminalreporter.write_line(f"::warning::{message}: {NO_DATA}")


@pytest.fixture
def float32():
    """JAX's default mode. Every other test runs in float64."""
    with jax.enable_x64(False):
        yield


@pytest.fixture(params=["float64", "float32"])
def precision(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture(scope="session")
def public_data():
    """The folder of public data sets, which are not ours to ship."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("JAXPP_DATA", default))
    if not (folder / "coal.csv").exists():
        pytest.skip(NO_DATA)
    return folder


@pytest.fixture(scope="module", autouse=True)
def _release_compiled_code():
    """Thousands of live executables exhaust the process's memory maps."""
    yield
    jax.clear_caches()
