"""`Events.from_padded`, against `from_times`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxpp as pp

from ..helpers import assert_trees_close

WINDOW = pp.Interval(1.0, 4.0)


def test_it_is_from_times_whatever_the_padding_holds(precision):
    times, types, marks = np.array([[1.0, 2.5, 2.5, np.nan], [1, 0, 1, -7], [3.0, 4, 5, np.inf]])
    window, types = pp.Interval(1.7e9 + 1, 1.7e9 + 4), types.astype(int)
    found = pp.Events.from_padded(1.7e9 + times, 3, window, types=types, marks={"size": marks})
    columns = {"types": types[:3], "marks": {"size": marks[:3]}, "capacity": 4}
    wanted = pp.Events.from_times(1.7e9 + times[:3], window, **columns)
    assert_trees_close(found, wanted, rtol=0)


def test_each_row_of_a_traced_batch_reports_its_own_fault():
    rows = [
        ([1.0, 2.0, 4.0], 3, pp.Status.OK),
        ([2.0, 1.5, 0.0], 1, pp.Status.OK),
        ([1.0, 2.0, 3.0], 4, pp.Status.OVERFLOW),
        ([2.0, 1.5, 3.0], 2, pp.Status.INVALID_DATA),
        ([0.5, 1.5, 3.0], 2, pp.Status.INVALID_DATA),
        ([1.5, np.nan, 3.0], 2, pp.Status.INVALID_DATA),
        ([1.0, 2.0, 3.0], -1, pp.Status.INVALID_DATA),
    ]
    times, counts, statuses = map(np.array, zip(*rows, strict=True))
    batch = jax.jit(pp.Events.from_padded)(times, counts, WINDOW)
    assert_array_equal(batch.status, statuses)
    assert_array_equal(batch.count, [3, 1, 3, 0, 0, 0, 0])
    assert np.isfinite(batch.times).all()
    with pytest.raises(ValueError, match="must be sorted"):
        batch[3].to_numpy()


@pytest.mark.parametrize("column", [{"types": [0, -1]}, {"marks": [1.0, np.nan]}])
def test_bad_types_and_marks_are_reported(column):
    assert pp.Events.from_padded([2.0, 3.0], 2, WINDOW, **column).status == pp.Status.INVALID_DATA


def test_a_float32_time_may_stand_for_an_end_of_the_window(float32):
    assert pp.Events.from_padded(jnp.array([0.05, 0.1]), 2, pp.Interval(0, 0.1)).ok


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"count": [1, 2]}, ValueError, "one count for each row"),
        ({"count": 1.0}, TypeError, "whole numbers"),
        ({"types": [0]}, ValueError, "an entry for each"),
        ({"times": []}, ValueError, "at least one slot"),
    ],
)
def test_bad_shapes_and_kinds_are_refused(changes, error, message):
    with pytest.raises(error, match=message):
        pp.Events.from_padded(**{"times": [2.0, 3.0], "count": 1, "window": WINDOW} | changes)
