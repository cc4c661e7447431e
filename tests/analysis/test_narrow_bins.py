"""Top-hat bins as shapes: some hold so few triangles that a random sample of triangles misses them."""

import warnings

import numpy as np

import bispectra as bs


def test_a_bin_of_one_triangle_is_estimated_without_a_stray_warning():
    cosmology = bs.Cosmology.preset("wmap3")
    model = {"beam": 240, "noise_variance": 9.0}
    rows = np.eye(65)
    bins = [
        bs.Bispectrum.from_terms(rows[[l1]], rows[[l2]], rows[[l3]], name=f"bin {l1}")
        for l1, l2, l3 in [(2, 2, 2), (39, 41, 62), (45, 50, 61)]
    ]
    sky = bs.simulate_map(32, cosmology, 64, {}, seed=1, **model)
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        result = bs.analyze(
            sky, bs.Observation(32, cosmology, 64, **model), bins, sims=12, filter="isotropic"
        )
    assert np.isfinite(result.independent.value).all()
