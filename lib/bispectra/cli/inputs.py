"""From the files and flags of `bispectra estimate` to a map and its `Observation`."""

import argparse
import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from .. import files
from ..core.errors import BispectraWarning, InputError
from ..core.resources import require_memory
from ..estimation.maps import MapFiles
from ..observation.model import Observation
from ..theory.cosmology import Cosmology, check_lmax
from . import options as shared


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("map and mask").add_argument
    add("--unit", help="K, mK or uK, if the header has none; force:UNIT overrules it")
    add("--column", help="a name, or a number from 0; three of them for I,Q,U")
    add("--ordering", metavar="RING|NESTED", help="of any file whose header has none")
    add("--polcconv", metavar="COSMO|IAU", help="the sign of U, if the header has none")
    add("--nside", type=int, metavar="N", help="at which a file of a_lm is analysed, with that pixel window")
    add("--mask", action="append", metavar="FILE", help="at any nside; given again, the masks multiply")
    add("--mask-pol", action="append", metavar="FILE", help="for Q and U (default: the same)")
    add("--mask-column", metavar="COLUMN", help="if the file holds several masks")
    add("--mask-column-pol", metavar="COLUMN", help="the same for Q and U")
    add(
        "--mask-threshold",
        type=float,
        metavar="X",
        help="the value from which an apodised mask keeps a pixel",
    )
    shared.add_instrument(parser, required=True)
    add = parser.add_argument_group("noise that is not white, and has no known spectrum").add_argument
    add("--noise-sims", action="extend", nargs="+", metavar="FILE", help="maps of noise alone, like MAP")
    add("--noise-map", metavar="FILE", help="one such map, as a half-difference")
    add("--noise-fit", action="store_true", help="fit the noise to the map's own power")
    add = parser.add_argument_group("your own spectra, in place of the cosmology's").add_argument
    add("--cl", metavar="FILE", help="lensed, from CAMB, CLASS, Planck or healpy")
    add("--cl-columns", metavar="NAMES", help="such as L,TT,EE,BB,TE, if the file does not name them")
    add("--cl-convention", metavar="Cl|Dl", help="if the numbers do not show it")
    add("--cl-unit", metavar="UNIT", help="uK2, K2 or dimensionless, likewise")


def load(options: argparse.Namespace, cosmology: Cosmology) -> tuple[Any, Observation, dict[str, MapFiles]]:
    """The maps, their model, and any maps of noise, as `analyze` takes them."""
    fields, masks = options.fields, ("mask", "mask-pol")
    companions = {"mask-column": masks[:1], "mask-column-pol": masks, "mask-threshold": masks}
    shared.require_companions(
        options, companions | {f"cl-{n}": ("cl",) for n in ("columns", "convention", "unit")}
    )
    if fields == "T" and (options.mask_pol or options.mask_column_pol):
        raise InputError("a mask for Q and U is given, but only T is used: add --fields TE, or leave it out.")
    check_lmax(options.lmax)
    layout = {name: getattr(options, name) for name in ("unit", "column", "polcconv", "ordering")}
    noise = {"noise_sims": options.noise_sims, "noise_map": options.noise_map and [options.noise_map]}
    depths = [options.noise_variance, options.hits, options.noise_variance_pol, options.hits_pol]
    lists = options.map, options.mask, options.mask_pol, depths, *noise.values()
    sky = files.read_map(options.map[0], fields=fields, nside=options.nside, **layout)
    frame = files.common_frame(path for paths in lists for path in paths or ())
    if options.lmax >= 3 * sky.nside:
        raise InputError(
            f"a map of nside {sky.nside} cannot carry lmax {options.lmax}: "
            f"choose at most {3 * sky.nside - 1}."
        )
    require_memory(120 * sky.values.size, "the model of this map", "lower the map's nside")
    _compare_with_header(options, sky)
    reading = {"coordinates": frame, "ordering": options.ordering}
    keep = _masks(options, sky, reading)
    for path in options.map[1:]:
        other = files.read_map(path, fields=fields, nside=sky.nside, **layout)
        _compare_with_header(options, other)
        keep &= other.valid
    spectra = options.cl and files.read_spectra(
        options.cl,
        None,
        columns=options.cl_columns,
        convention=options.cl_convention,
        unit=options.cl_unit,
        needed={"T": ("TT",), "E": ("EE", "BB"), "TE": ("TT", "EE", "BB", "TE")}[fields],
    )
    rows, variance = (
        slice(fields == "E", None),
        shared.noise_variance(options, sky.nside, required=True, **reading),
    )
    observation = Observation(
        sky.nside,
        spectra or cosmology,
        options.lmax,
        noise_variance=variance if variance is None else variance[rows],
        noise_cl=shared.noise_spectra(options, fields),
        beam=shared.beam(options, sky.nside),
        mask=keep[rows],
        fields=fields,
        pixel_window=not options.no_pixel_window,
    )
    noise_layout = layout | {"unit": options.noise_unit or options.unit}
    noise_maps = {name: MapFiles(paths, **noise_layout) for name, paths in noise.items() if paths}
    reread = options.map[1:] or sky.values.nbytes > 5e8  # so that they do not stay in memory
    maps = MapFiles(options.map, **layout) if reread else {options.map[0]: replace(sky, masks=())}
    return maps, observation, noise_maps


def _masks(options: argparse.Namespace, sky: files.SkyMap, reading: dict[str, Any]) -> np.ndarray:
    """The pixels to use, for each row of `sky`."""
    keep = sky.valid.copy()
    pol_column = options.mask_column_pol or (None if options.mask_pol else options.mask_column)
    choices = [(slice(1), options.mask, options.mask_column, "")] * ("T" in options.fields)
    choices += [(slice(1, 3), options.mask_pol or options.mask, pol_column, "-pol")] * ("E" in options.fields)
    for rows, paths, column, pol in choices:
        settings = {"threshold": options.mask_threshold, "polarization": bool(pol), **reading}
        if paths:
            keep[rows] &= files.read_mask(paths, sky.nside, column=column, **settings)
        if sky.masks:
            own = np.zeros(1, bool)
            with suppress(InputError):
                own = files.read_mask(options.map[0], sky.nside, **settings)
            if share := np.mean(keep[rows] & ~own):
                warnings.warn(
                    f"{options.map[0]} holds the masks {', '.join(sky.masks)}, but {share:.1%} of the sky is "
                    f"used{' in Q and U' * bool(pol)} that they may exclude: to apply one, add "
                    f"--mask{pol} {options.map[0]} and name it with --mask-column{pol}.",
                    BispectraWarning,
                    stacklevel=1,
                )
    if options.fields == "E" and options.mask and options.mask_pol:
        warnings.warn("only E is used, so --mask plays no part.", BispectraWarning, stacklevel=1)
    return keep


def _compare_with_header(options: argparse.Namespace, sky: files.SkyMap) -> None:
    """A map from `bispectra simulate` records how it was made."""
    made, doubts = sky.header, []
    if sky.alm_lmax and not (options.nside or options.no_pixel_window):
        warnings.warn(
            f"the a_lm are taken to hold the pixel window of nside {sky.nside}: confirm or change that with "
            "--nside, or give --no-pixel-window.",
            BispectraWarning,
            stacklevel=1,
        )
    if "lmax" not in made:
        return
    for name in ("cosmology", "beam_fwhm", "noise_rms", "noise_arcmin", "noise_rms_pol", "noise_arcmin_pol"):
        if name in made and (assumed := getattr(options, name)) not in (None, made[name]):
            doubts += [f"with --{name.replace('_', '-')} {made[name]}, not {assumed}"]
    if made.get("no_pixel_window", False) != options.no_pixel_window:
        doubts += [f"{'without' if options.no_pixel_window else 'with'} --no-pixel-window"]
    if options.lmax > made["lmax"] and any(value for key, value in made.items() if key.startswith("fnl_")):
        doubts += [
            f"with a bispectrum only to --lmax {made['lmax']}, so {options.lmax} dilutes its amplitude"
        ]
    for doubt in doubts:
        warnings.warn(f"the map was simulated {doubt}.", BispectraWarning, stacklevel=1)
