"""The shapes of an analysis: made in their fastest form, or taken from its checkpoint."""

from pathlib import Path
from urllib.parse import quote

from ..core.bispectrum import Bispectrum, same_cosmology
from ..core.cache import PathLike
from ..core.errors import InputError
from ..estimation.checkpoint import saved_sims
from ..forecasting.forecasts import fast_shape
from ..observation.model import Observation
from ..theory.cosmology import Cosmology

_EVALUATIONS = 200
"""Of ∇T in a typical run. The true number would make a run that is extended differ from an unbroken one."""


def _path(checkpoint: PathLike, shape: str | Bispectrum, lmax: int, o: Observation) -> Path | None:
    """Where a checkpoint keeps a shape, if it is a built-in one."""
    if not isinstance(shape, str) or ".py" in shape or ".npz" in shape:
        return None
    return Path(checkpoint).expanduser() / f"{quote(shape, safe='=')}{f'-to-{lmax}' * (lmax != o.lmax)}.npz"


def keep_shape(checkpoint: PathLike, shape: str | Bispectrum, b: Bispectrum, o: Observation) -> None:
    """Save `b`, which `analysis_shape` made of `shape`, for the runs that resume."""
    if path := _path(checkpoint, shape, b.lmax, o):
        b.save(path)


def analysis_shape(
    shape: str | Bispectrum,
    cosmology: Cosmology,
    o: Observation,
    lmax: int,
    checkpoint: PathLike | None,
) -> Bispectrum:
    """`shape` to `lmax`, in its fastest form.

    A checkpoint keeps the built-in shapes, as another machine's rounding might choose other terms. The
    user's own may have been edited, so they are made anew.
    """
    if isinstance(shape, Bispectrum):
        if shape.lmax < o.lmax or shape.fields != o.fields:
            raise InputError(
                f"{shape} does not cover lmax {o.lmax} and fields {o.fields}: make it for those."
            )
        shape = shape.truncated(lmax)
    if (
        checkpoint
        and (path := _path(checkpoint, shape, lmax, o))
        and path.is_file()
        and saved_sims(checkpoint)
    ):
        b = Bispectrum.load(path)
        if (b.lmax, b.fields) == (lmax, o.fields) and same_cosmology(b.cosmology, cosmology.parameters):
            return b
    cl = o.cl()[..., : lmax + 1]
    return fast_shape(shape, cosmology, lmax, cl, fields=o.fields, evaluations=_EVALUATIONS)
