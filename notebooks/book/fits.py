"""Fits by the paper's optimiser, in a form that run_all.py can repeat on any processor."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .markdown import title
from .publish import choice

if TYPE_CHECKING:
    from bispectra import Cosmology, Fit, Survey
    from bispectra.core.cache import Arrays


def paper_fit(
    name: str,
    cosmology: "Cosmology",
    survey: "Survey",
    lmax: int,
    distance: float = 0,
    *,
    rtol: float = 0,
    levels: int | None = None,
    **options: Any,
) -> "Fit":
    """`bs.optimized_shape` for `survey`, up to `lmax` or the survey's limit, to a `distance` or an `rtol`.

    Rounding can decide which terms a greedy fit keeps, and move their number by a quarter. So under
    run_all.py the stored terms take the place of those just found, if they still come within the distance of
    the whole shape, and are between half and twice as many.
    """
    import bispectra as bs
    from bispectra.core.cache import cached
    from bispectra.core.code_digest import code_digest

    lmax = min(lmax, survey.lmax)
    cl = survey.cl(cosmology, lmax)
    fit = bs.optimized_shape(
        name, cosmology, lmax, cl, survey.fsky, rtol=rtol, atol=distance, levels=levels, **options
    )
    count = len(fit.bispectrum)
    if name not in bs.shapes.PRIMORDIAL or count == 0:
        return fit

    def examined(kept: dict[str, list[Any]]) -> "Arrays":
        """The arrays of the `kept` terms, and as "gap" their Fisher distance from the whole shape."""

        def compute() -> "Arrays":
            whole = bs.shapes.SHAPES[name](cosmology, lmax, **options)
            terms = np.array(kept["terms"], dtype=int)
            left_over = whole.weights.copy()
            left_over[terms] -= kept["weights"]
            difference = replace(whole, weights=left_over)  # B − B′, without a second copy of the filters
            gap = bs.fisher_matrix([difference], cl, survey.fsky, method="harmonic", precision=1e-3).matrix
            return {"gap": gap, **whole.select(terms, np.array(kept["weights"])).to_arrays()}

        # The new fit stands for the whole shape in the key, since it changes whenever that does.
        # `cached` sees only the code of `compute` itself here, as this file is outside the library.
        key = [fit.to_arrays(), cl, survey.fsky, kept, code_digest(bs.fisher_matrix)]
        return cached("stored-fit", key, compute)

    def holds(kept: dict[str, list[Any]]) -> bool:
        if not count / 2 <= len(kept["terms"]) <= 2 * count:
            return False
        return bool(examined(kept)["gap"].item() <= 1.02 * max(distance, rtol * fit.fisher, fit.distance))

    found = {"terms": fit.bispectrum.labels["term"].tolist(), "weights": fit.bispectrum.weights.tolist()}
    label = f"terms of {name} for {title(survey)}, to {distance or rtol:g}"
    if levels == 1:
        label += ", in one level"
    kept = choice(label, found, holds)
    if kept == found:
        return fit
    about = {key: getattr(fit.bispectrum, key) for key in ("fields", "name", "cosmology")}
    return replace(fit, bispectrum=bs.Bispectrum.from_arrays(examined(kept), **about))
