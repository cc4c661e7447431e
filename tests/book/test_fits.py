"""When a stored fit takes the place of a new one."""

import numpy as np

import bispectra as bs
from book import fits


def test_a_stored_fit_is_kept_only_while_it_holds_and_is_examined_once(tmp_path, monkeypatch):
    monkeypatch.setenv("BISPECTRA_CACHE", str(tmp_path))
    arguments = "local", bs.Cosmology.preset("wmap3"), bs.Survey.preset("wmap3"), 30

    def fit(scale):
        """With stored weights that are `scale` times those just found."""

        def choice(name, found, holds):
            stored = found | {"weights": [scale * w for w in found["weights"]]}
            return stored if holds(stored) else found

        monkeypatch.setattr(fits, "choice", choice)
        return fits.paper_fit(*arguments, rtol=1e-3, sampling=bs.Sampling(r=0.1)).bispectrum

    new = fit(1)
    np.testing.assert_array_equal(fit(1.05).weights, new.weights)  # a relative distance of 2.5e-3 or more
    kept = fit(1.0001)
    np.testing.assert_allclose(kept.weights, 1.0001 * new.weights)
    np.testing.assert_array_equal(kept.filters[kept.terms], new.filters[new.terms])

    fisher_matrix = bs.fisher_matrix
    calls = []

    def counted(*args, **kwargs):
        calls.append(args)
        return fisher_matrix(*args, **kwargs)

    monkeypatch.setattr(bs, "fisher_matrix", counted)  # to the cache, this is an edit of the code
    fit(1.0001)
    assert len(calls) == 1
    np.testing.assert_array_equal(fit(1.0001).weights, kept.weights)
    assert len(calls) == 1
