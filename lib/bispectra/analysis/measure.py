"""Measure a map's bispectrum once, in a form that then answers for any shape.

`analyze` runs first, on a few reference shapes. It models the noise, checks the model, and simulates. Its
filtered simulations are kept, and give the linear term of every triple of splines (see `spline_basis`)::

    β_ijk = ∫ dn M_i (M_j M_k − 3 ⟨M_j M_k⟩),    symmetrised in i, j and k
"""

import gc
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..core.alm import alm_size, as_covariance, power, scale, whitener
from ..core.cache import read_archive, write_archive
from ..core.errors import BispectraWarning, InputError
from ..core.progress import progress
from ..core.resources import require_memory, thread_count, use_threads
from ..estimation.averages import FEWEST_PAIRS, Draw, as_alm, as_vectors
from ..estimation.checkpoint import SUBFOLDER
from ..estimation.control import Control
from ..estimation.estimator import Estimator
from ..estimation.montecarlo import Sampler
from ..kernels.moments import moments_memory, third_moments
from ..observation.model import Observation
from ..shapes.templates import LARGEST_FEATURE
from ..theory.cosmology import Cosmology
from .analyze import cosmology_of, run_analysis
from .calibration import References, Sky
from .cuts import Cuts, used_cl
from .measured import MeasuredBispectrum
from .options import Options
from .references import LENSING, reference_shapes
from .results import bias_note
from .run import Run
from .spline_basis import SplineBasis, knots_for
from .templates import Triangles, distance

_KIND = "filtered simulation"
_FEWEST_MULTIPOLES = 10
_BATCH_BYTES = 2e9
"""The most memory for the a_lm of the simulations whose products are summed in one pass."""


def measure_bispectrum(
    maps: Any, observation: Observation, *, largest_feature: float = LARGEST_FEATURE, **options: Any
) -> MeasuredBispectrum:
    """Measure the bispectrum of a map once, so that any shape can then be fitted in seconds.

    Parameters
    ----------
    maps, observation
        As for `analyze`.
    largest_feature
        The highest frequency ω in Mpc of a feature sin(ωK) that the result must carry. It sets the number of
        splines, and the cost of their moments grows as the cube of that. Smooth shapes need only 100.
    **options
        Those of `analyze`, such as `mc_error`, `noise_sims`, `lmin`, `checkpoint` and `workers`. The goal
        `mc_error` is for the reference shapes, and `plot` draws their analysis. `joint` and
        `subtract_lensing` become the defaults of the later fits.

    Returns
    -------
    MeasuredBispectrum

    Notes
    -----
    The filtered simulations wait on disk, in the checkpoint or else in a temporary folder. Each takes
    8 lmax² bytes for each field.
    """
    chosen = _options(options)
    cosmology = cosmology_of(observation, chosen.cosmology)
    cuts = chosen.cuts(observation)
    knots = _knots(cuts, largest_feature)
    _check_memory(observation, len(knots), 1)
    shapes = reference_shapes(cosmology, observation.lmax, observation.fields)

    with _kept_simulations(chosen) as kept:
        each_alone = replace(chosen, joint=False, by_lmax=cuts.reported)
        analysis, run = run_analysis(maps, observation, shapes, each_alone, on_draw=kept.add)
        observation = analysis.observation  # its noise may have been fitted
        covariance = as_covariance(used_cl(observation, cuts.used), len(observation.fields), observation.lmax)
        basis = SplineBasis(knots, whitener(covariance))
        control = _shared_control(run.estimator)
        references = tuple(_references(run, lmax, group, control) for group, lmax in enumerate(cuts.lmaxes))
        filtered = {name: each.filtered for name, each in run.data.items()}
        sampler = run.estimator.sampler
        assert isinstance(sampler, Sampler)
        variate = sampler.control_variate
        with use_threads(chosen.threads):
            kept.remake_lost(sampler, run.estimator.sims)
            del run, sampler  # the map filter and the averages hold most of the memory
            gc.collect()
            cubic, linear = _moments(basis, observation, list(filtered.values()), kept, variate, control)

    disagreement = _check_against_references(basis, cubic - linear, references[0])
    return MeasuredBispectrum(
        cosmology=cosmology,
        basis=basis,
        maps=tuple(filtered),
        cubic=cubic.astype(np.float32),
        linear=linear.astype(np.float32),
        references=references,
        sky=_sky(observation, basis, cosmology),
        settings={
            **analysis.settings,
            "largest_feature": float(largest_feature),
            "joint": bool(chosen.joint),
            "by_lmax": list(cuts.reported),
            "disagreement": disagreement,
        },
        notes=tuple(note for note in analysis.notes if note != bias_note(chosen.subtract_lensing)),
    )


def _options(given: dict[str, Any]) -> Options:
    known = [field.name for field in fields(Options)]
    if "shapes" in given:
        raise InputError("a measurement takes no shapes: give them to the `fit` of its result.")
    if unknown := sorted(set(given) - set(known)):
        raise InputError(
            f"there is no option {unknown[0]!r}: choose from largest_feature, {', '.join(known)}."
        )
    return Options(**given)


def _knots(cuts: Cuts, largest_feature: float) -> np.ndarray:
    """Knots with a break wherever a field or a cut in lmax begins or ends."""
    if (
        not isinstance(largest_feature, int | float | np.number)
        or not 0 <= largest_feature <= LARGEST_FEATURE
    ):
        raise InputError(
            f"`largest_feature|--largest-feature` is {largest_feature}: give a frequency from 0 to "
            f"{LARGEST_FEATURE} Mpc."
        )
    if cuts.used.any(axis=0).sum() < _FEWEST_MULTIPOLES:
        raise InputError(f"fewer than {_FEWEST_MULTIPOLES} multipoles are used: raise `lmax|--lmax`.")
    edges = np.nonzero(np.diff(cuts.used, prepend=False, append=False))[1]
    return knots_for([*edges.tolist(), *(lmax + 1 for lmax in cuts.lmaxes)], largest_feature)


def _batch(o: Observation) -> int:
    """How many simulations, or how many of their controls, go into one pass."""
    return int(np.clip(_BATCH_BYTES // (24 * len(o.fields) * alm_size(o.lmax)), 4, 64))


def _check_memory(o: Observation, splines: int, maps: int) -> None:
    fields = len(o.fields)
    size = moments_memory(fields * splines, maps, maps + _batch(o), fields * alm_size(o.lmax), thread_count())
    remedy = "lower `largest_feature|--largest-feature` or lmax, or measure fewer maps at a time"
    require_memory(size, "measuring the splines' moments", remedy)


class _KeptSimulations:
    """The filtered map and the control of each simulation, as files in a `folder`."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.count = 0

    def _path(self, index: int) -> Path:
        return self.folder / f"filtered-{index}.npz"

    def add(self, index: int, draw: Draw) -> None:
        """Keep the `draw` of simulation `index`."""
        assert draw.unmasked is not None
        self._write(index, draw.filtered, draw.unmasked)

    def _write(self, index: int, filtered: np.ndarray, unmasked: np.ndarray) -> None:
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            write_archive(
                self._path(index), _KIND, 1, {}, {"maps": np.array([filtered, unmasked], np.float32)}
            )
        except OSError as error:
            raise InputError(
                f"cannot keep a simulation in {self.folder} ({error.strerror}): make room there, or give a "
                "`checkpoint|--checkpoint` on a larger disk."
            ) from None

    def __getitem__(self, index: int) -> np.ndarray:
        """Simulation `index` and its control, as (2, component)."""
        return read_archive(self._path(index), _KIND, 1)[1]["maps"]

    def remake_lost(self, sampler: Sampler, count: int) -> None:
        """See that `count` simulations of the `sampler` can be read. An earlier run may have lost some."""
        self.count = count
        for index in range(self.count):
            try:
                self[index]
            except InputError:
                self._write(index, *sampler.filtered_maps(index))


@contextmanager
def _kept_simulations(options: Options) -> Iterator[_KeptSimulations]:
    if options.checkpoint is not None:
        yield _KeptSimulations(Path(options.checkpoint).expanduser() / SUBFOLDER)
        return
    with tempfile.TemporaryDirectory(prefix="bispectra-") as folder:
        yield _KeptSimulations(Path(folder))


def _shared_control(estimator: Estimator) -> float:
    """The one multiple of the control variate that best serves the references that resemble splines."""
    if estimator.averages.pairs < FEWEST_PAIRS:
        return 0.0
    covariance = estimator.averages.projections.value
    count = len(estimator.bispectra)
    rows = [row for row, name in enumerate(estimator.names) if name not in (LENSING, "point-source")]
    unit = np.diagonal(covariance)[rows]
    with_control = np.diagonal(covariance, count)[rows] / unit
    of_control = np.diagonal(covariance)[count:][rows] / unit
    return float(with_control.sum() / of_control.sum())


def _moments(
    basis: SplineBasis,
    o: Observation,
    filtered: list[np.ndarray],
    kept: _KeptSimulations,
    variate: Control,
    control: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The cubic and the linear part of β for the `filtered` maps, each as (map, triple).

    `control` is the multiple of the control `variate` that is subtracted.
    """
    _check_memory(o, len(basis) // len(o.fields), len(filtered))
    # A filtered map is C⁻¹ times a sky, so this matrix turns it into a whitened sky.
    to_white = np.einsum("fgl,ghl->fhl", basis.whitener, np.nan_to_num(o.cl(), posinf=0))

    def whitened(vector: np.ndarray) -> np.ndarray:
        return scale(to_white, as_alm(vector, len(o.fields))).astype(np.complex64)

    def packed(outer: np.ndarray, inner: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return basis.pack(third_moments(basis.functions, basis.fields, outer, inner, weights))

    data = np.array([whitened(vector) for vector in filtered])
    cubic = np.concatenate([packed(alm[None], alm[None], np.ones(1)) for alm in data])
    linear = np.zeros_like(cubic)
    # A control is confined to the mask, so it meets Lᵀ x, and not the filtered map x itself.
    transposed = (as_vectors(variate.transposed(as_alm(vector, len(o.fields)))) for vector in filtered)
    for_controls = np.array([whitened(vector) for vector in transposed])
    sims = kept.count
    for batch in progress(np.array_split(np.arange(sims), -(-sims // _batch(o))), "linear term"):
        weights = np.full(len(batch), 3 / sims)
        for row, (outer, multiple) in enumerate([(data, 1), (for_controls, -control)]):
            inner = np.array([whitened(kept[index][row]) for index in batch])
            linear += multiple * packed(outer, inner, weights)
    return cubic, linear


def _references(run: Run, lmax: int, group: int, control: float) -> References:
    """What the `run` found of the `group` of shapes that is cut at `lmax`."""
    estimator = run.estimator
    averages = estimator.averages
    rows = estimator.roles.rows(group)
    moments = estimator.moments(rows)
    with_controls = np.concatenate([rows, rows + len(estimator.bispectra)])
    projections = averages.projections.value[np.ix_(with_controls, with_controls)]
    if averages.pairs < FEWEST_PAIRS:  # no control is used then, and x · ∇T has the variance 3 V
        projections = np.kron([[1, 0], [0, 0]], 3 * moments.variance[0])
    products = np.array([(averages.mean @ each.filtered)[with_controls] for each in run.data.values()])
    return References(
        lmax=lmax,
        shapes=tuple(estimator.bispectra[row] for row in rows),
        moments=moments,
        cubic=np.array([each.cubic[rows] for each in run.data.values()]),
        linear=products[:, : len(rows)],
        control=products[:, len(rows) :],
        projections=projections / averages.count,
        pairs=averages.pairs,
        shared=control,
    )


def _check_against_references(basis: SplineBasis, moments: np.ndarray, references: References) -> float:
    """The largest difference in σ between the splines' estimate of a reference and its exact one.

    A template at the relative distance ε from its shape should differ by about √ε σ. Much more draws a
    warning. References that the splines do not carry are passed over.
    """
    triangles = Triangles.draw(basis, 3000)
    sigmas = np.sqrt(np.diagonal(references.moments.variance[0]))
    largest = 0.0
    for index, b in enumerate(references.shapes):
        tensor = basis.tensor(b)
        error = distance(triangles.of_table(basis.unpack(tensor)), triangles.of_shape(b))
        if not error < 1e-3:
            continue
        exact = references.cubic[:, index] - references.shared_linear[:, index]
        difference = float(np.abs(basis.contract(tensor, moments) - exact).max() / sigmas[index])
        largest = max(largest, difference)
        if difference > 0.02 + 6 * np.sqrt(error) * max(1, np.abs(exact).max() / sigmas[index]):
            warnings.warn(
                f"the splines give {b.name} an amplitude {difference:.2f} σ from its exact one, which is "
                "more than their accuracy explains: confirm any result with `analyze`.",
                BispectraWarning,
                stacklevel=3,
            )
    return largest


def _sky(o: Observation, basis: SplineBasis, cosmology: Cosmology) -> Sky:
    mask = (o.weight[0] > 0) * o.grid.area
    reach = o.lmax // 2
    mask_power = power(o.grid.adjoint(mask[None], reach))[0] * (2 * np.arange(reach + 1) + 1) / mask.sum()
    count = len(o.fields)
    signal = np.nan_to_num(o.signal[:count, :count, : o.lmax + 1], posinf=0)
    signal_share = np.einsum("fgl,ghl,fhl->fl", basis.whitener, signal, basis.whitener)
    fsky = min(1.0, float(o.fsky[:count].mean()))
    return Sky(fsky, mask_power, np.clip(1 - signal_share, 0, 1), cosmology.spectra(o.lmax))
