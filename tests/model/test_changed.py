"""A changed problem is the one that would have been made afresh."""

import numpy as np
import pytest

import sglib
from sglib import Ellipse, Forcing, Problem

pytestmark = pytest.mark.quick

DISC = Ellipse((0, 0), (1, 1))
LARGER = Ellipse((0, 0), (1.5, 1.5))
LABELS = np.random.default_rng(0).normal(size=(40, 2))


def bowl(curvature):
    return lambda x: curvature * (x**2).sum(axis=1) / 2


def hump(width):
    return lambda X: np.maximum(1 - (X**2).sum(axis=1) / width**2, 0)


@pytest.mark.parametrize(
    ("start", "changes"),
    [
        ({"geopotential": bowl(1.2)}, {"geopotential": bowl(9)}),
        ({"geopotential": bowl(1.2)}, {"basin": LARGER}),
        ({"geopotential": bowl(1.2)}, {"geopotential": None, "labels": LABELS}),
        ({"labels": LABELS}, {"labels": LABELS[:30]}),
        ({"labels": LABELS}, {"basin": LARGER}),
        ({"density": hump(1), "normalise": True}, {"density": hump(3)}),
        ({"density": hump(2), "normalise": True}, {"domain": [(-1, 1)] * 2, "grows": False}),
    ],
)
def test_nothing_is_left_of_what_has_changed(start, changes):
    given = {"domain": None, "eps": 0, "t_end": 1, "basin": DISC} | start
    old = Problem(**given)
    old.describe()
    changed = old.changed(t_end=2).changed(**changes)
    fresh = Problem(**given | changes | {"t_end": 2})
    assert changed.describe() == fresh.describe()
    assert (changed.mass, changed.support) == (fresh.mass, fresh.support)
    np.testing.assert_array_equal(changed.masses, fresh.masses)


def test_the_start_is_not_worked_out_again_for_another_change():
    old = Problem(None, 0, 1, basin=DISC, geopotential=bowl(1.2))
    assert old.changed(t_end=2).initial is old.initial


def test_a_misspelt_field_is_refused():
    with pytest.raises(sglib.InputError, match="did you mean 'forcing'"):
        sglib.load_problem("ellipse").changed(forcings=Forcing(friction=1))


def test_a_forcing_changes_just_the_terms_that_it_gives():
    turning = sglib.load_problem("ellipse").changed(forcing=Forcing(beta=0.1, friction=2))
    assert turning.changed(forcing=Forcing(friction=1)).terms.strengths == {
        "friction": 1,
        "beta": 0.1,
    }
    own = turning.changed(forcing=lambda X, x, t: X).terms
    X, x = LABELS, LABELS / 2
    both = turning.terms(X, x, 0, turning.terms.strengths) + X
    np.testing.assert_allclose(own(X, x, 0, own.strengths), both)
    assert turning.changed(forcing=None).terms is None


def test_a_rate_may_be_in_degrees():
    for text in "2 degC/day", "3.6 degF day-1":
        heated = sglib.eady_slice().changed(forcing=Forcing(heating=text))
        assert heated.terms.strengths["heating"] == pytest.approx(2)
