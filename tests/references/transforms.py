"""T and ∇T by one ducc0 transform per distinct ℓ-filter, on the grid that makes them exact."""

import ducc0
import numpy as np

from bispectra.core.alm import degrees
from bispectra.core.bispectrum import Bispectrum


def by_transforms(b: Bispectrum, alm: np.ndarray, *, gradient: bool, threads: int) -> float | np.ndarray:
    """T[a] of the shape `b`, or ∇T[a] if `gradient` is set, for the temperature's `alm`.

    The sums have the precision of `alm` and run on `threads` threads. To save memory, the map of an
    ℓ-filter is kept only until the last term that uses it.
    """
    ntheta = 3 * b.lmax // 2 + 1
    nphi = ducc0.fft.good_size(3 * b.lmax + 1, True)
    grid = {"spin": 0, "lmax": b.lmax, "geometry": "GL", "nthreads": threads}
    ring_weights = ducc0.misc.GL_weights(ntheta, nphi)
    real = alm.real.dtype
    ell = degrees(b.lmax)

    # The ℓ-filters and the weights are scaled to order 1, so that single precision cannot overflow.
    sizes = np.abs(b.filters[:, 0]).max(axis=1)
    bank = (b.filters[:, 0] / sizes[:, None]).astype(real)
    weights = b.weights * sizes[b.terms].prod(axis=1) / 6
    unit = np.abs(weights).max()

    last_term = {f: term for term, legs in enumerate(b.terms) for f in legs}
    maps: dict[int, np.ndarray] = {}
    products: dict[int, np.ndarray] = {}
    value = 0.0
    total = np.zeros_like(alm)
    for term, legs in enumerate(b.terms.tolist()):
        for f in set(legs) - set(maps):
            filtered = bank[f][ell] * alm
            maps[f] = ducc0.sht.synthesis_2d(alm=filtered[None], ntheta=ntheta, nphi=nphi, **grid)[0]
        if gradient:
            for f in set(legs):
                leg = legs.index(f)
                part = maps[legs[leg - 1]] * maps[legs[leg - 2]]
                part *= (ring_weights * weights[term] / unit * legs.count(f)).astype(real)[:, None]
                products[f] = np.add(products[f], part, out=part) if f in products else part
        else:
            value += weights[term] * (np.einsum("ij,ij,ij->i", *(maps[f] for f in legs)) @ ring_weights)
        for f in {f for f in legs if last_term[f] == term}:
            del maps[f]
            if gradient:
                total += bank[f][ell] * ducc0.sht.adjoint_synthesis_2d(map=products.pop(f)[None], **grid)[0]
    return total * unit if gradient else value
