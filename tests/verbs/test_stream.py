import itertools
import pickle

import jax
import numpy as np
import pytest

import jaxpp as pp
from jaxpp._verbs.expectation import rounds

from ..helpers import assert_trees_close, counting_compilations

KEY, WINDOW = jax.random.key(3), (0.0, 20.0)


def counts(events):
    return {"count": events.count, "first": events.times[:2]}


def test_batches_are_the_paths_of_simulate_and_resume_by_index():
    model = pp.Poisson(2.0)
    whole = pp.simulate(KEY, model, WINDOW, 41).to_numpy()
    begun = list(itertools.islice(pp.stream(KEY, model, WINDOW, 41, batch_size=16), 1))
    resumed = list(pp.stream(KEY, model, WINDOW, 41, first=begun[-1][0].stop, batch_size=10))
    assert [rows for rows, _ in resumed] == [range(16, 26), range(26, 36), range(36, 41)]
    streamed = [times for _, batch in begun + resumed for times in batch.to_numpy()]
    assert_trees_close(streamed, whole, rtol=1e-14)
    assert not list(pp.stream(KEY, model, WINDOW, 41, first=41))


def test_a_stream_is_lazy_and_shows_its_progress(capsys):
    batches = pp.stream(KEY, pp.Poisson(2.0), WINDOW, 10**9, batch_size=16, progress=True)
    next(batches)
    with counting_compilations() as compiled:
        assert next(batches)[0] == range(16, 32)
    assert not compiled
    assert "/1.00G" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [({"n": 5, "first": 6}, "beyond `n`"), ({"n": 2**32}, "several keys"), ({"n": None}, "whole")],
)
def test_bad_arguments_are_refused_before_any_iteration(options, message):
    with pytest.raises(ValueError, match=message):
        pp.stream(KEY, pp.Poisson(2.0), WINDOW, **options)


def test_an_interrupted_mean_resumes_to_the_same_answer(monkeypatch):
    arguments = (KEY, pp.Poisson(2.0), counts, WINDOW, 5000)
    whole, original = pp.expectation(*arguments), rounds._RunningMoments.merged_with

    def interrupted(tally, later):
        if tally.paths > 1000:
            raise KeyboardInterrupt
        return original(tally, later)

    with monkeypatch.context() as patch:
        patch.setattr(rounds._RunningMoments, "merged_with", interrupted)
        with pytest.raises(pp.Interrupted) as caught:
            pp.expectation(*arguments)
    partial = pickle.loads(pickle.dumps(caught.value.estimate))
    assert 1000 < partial.n < 5000
    assert_trees_close(pp.expectation(*arguments, resume=partial), whole, rtol=1e-12)

    drawn = np.asarray(pp.simulate(KEY, pp.Poisson(2.0), WINDOW, 5000).count)
    expected = (drawn.mean(), drawn.std(ddof=1) / 5000**0.5)
    np.testing.assert_allclose([x["count"] for x in whole], expected, rtol=1e-12)
    with pytest.raises(ValueError, match="more than `n`"):
        pp.expectation(*arguments[:-1], 100, resume=partial)
    with pytest.raises(ValueError, match="another statistic"):
        pp.expectation(KEY, pp.Poisson(2.0), lambda x: x.count, WINDOW, 5000, resume=partial)
