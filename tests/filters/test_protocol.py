"""Map filters are known by what they offer, never by their class."""

import numpy as np
import oracles
import pytest

import bispectra as bs
from bispectra.filters import stand_ins, with_observation


class Foreign:
    """A user's filter that has the five members of the protocol, and no others."""

    def __init__(self, inner):
        self.observation = inner.observation
        self.optimal = inner.optimal
        self.transpose = inner.transpose
        self.apply = inner.apply
        self.settings = inner.settings


def mean_gradient(filter):
    shape = bs.shapes.point_source(None, filter.observation.lmax)
    return bs.Estimator([shape], filter).run(4).averages.linear_term()[0]


@pytest.mark.parametrize("shortcuts", [False, True])
@pytest.mark.parametrize("fields", ["T", "TE"])
def test_precondition_leaves_its_argument_alone(fields, shortcuts):
    o = oracles.oversampled_observation(fields)
    maps = o.observe(o.sky(0)) + o.noise(1) + 50
    before = maps.copy()
    bs.ConjugateGradientFilter(o, shortcuts=shortcuts).precondition(maps)
    np.testing.assert_array_equal(maps, before)


def test_a_foreign_filter_gets_shortcuts_if_and_only_if_it_offers_stand_ins():
    ours = bs.ConjugateGradientFilter(oracles.oversampled_observation("T"), shortcuts=True)
    plain, offering = Foreign(ours), Foreign(ours)
    offering.stand_ins = ours.stand_ins
    assert stand_ins(plain) is None
    np.testing.assert_array_equal(mean_gradient(offering), mean_gradient(ours))
    assert not np.array_equal(mean_gradient(plain), mean_gradient(ours))


def test_without_shortcuts_the_stand_ins_keep_the_grid_and_the_tolerance():
    filter = bs.ConjugateGradientFilter(oracles.oversampled_observation("T"), shortcuts=False)
    offer = stand_ins(filter)
    assert offer.simulation is filter
    assert (offer.fisher.observation, offer.fisher.tolerance) == (filter.observation, filter.tolerance)


@pytest.mark.parametrize(
    "make",
    [
        bs.IsotropicFilter,
        lambda o: bs.AzimuthalFilter(o, marginalize=False),
        lambda o: bs.ConjugateGradientFilter(o, tolerance=1e-10),
    ],
)
def test_a_filter_follows_a_change_of_spectra(make):
    grid = bs.Grid.gauss_legendre(9)
    mask = grid.spread(grid.theta) < 2
    o = bs.Observation(grid, oracles.toy_spectra(), 7, noise_variance=0.1 / grid.area, mask=mask)
    other = o.replace(spectra={"TT": 1.2 * oracles.toy_spectra()["TT"]})
    maps, original = o.observe(o.sky(0)) + o.noise(1), make(o)
    np.testing.assert_allclose(
        with_observation(original, other).apply(maps), make(other).apply(maps), atol=1e-7
    )
    assert original.observation is o
