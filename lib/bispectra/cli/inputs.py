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
from ..observation.noise import reduced_noise_cl
from ..theory.cosmology import Cosmology, check_lmax
from . import options as shared

_LARGEST_HELD_BYTES = 3e8
"""A larger map is read again when it is needed, so that it does not stay in memory."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags that describe the map, its mask, its beam, its noise and its spectra to `parser`."""
    add = parser.add_argument_group("map and mask").add_argument
    add(
        "--unit",
        help="the map's unit, if its header has none: K, mK, uK, or dimensionless for dT/T; "
        "force:UNIT overrules the header",
    )
    add("--column", help="the map's column, by name or by number from 0; or three, as I,Q,U")
    add(
        "--ordering", metavar="RING|NESTED", help="the order of the pixels in any file that does not state it"
    )
    add("--polcconv", metavar="COSMO|IAU", help="the convention for the sign of U, if the header has none")
    add(
        "--nside",
        type=int,
        metavar="N",
        help="the resolution at which a file of a_lm is analysed, and whose pixel window they hold",
    )
    add(
        "--reduce",
        type=shared.number(int, 1),
        metavar="N",
        help="average a CAR map over blocks of N × N pixels as it is read, with its mask, noise and window",
    )
    add(
        "--mask",
        action="append",
        metavar="FILE",
        help="a map that is 1 on the pixels to use, at any nside or in the geometry of a CAR map; "
        "given again, the masks multiply",
    )
    add("--mask-pol", action="append", metavar="FILE", help="the mask of Q and U (default: --mask)")
    add(
        "--mask-column",
        action=shared.Join,
        metavar="COLUMN",
        help="the column of a file that holds several masks; give it once for all masks, or once for each",
    )
    add("--mask-column-pol", action=shared.Join, metavar="COLUMN", help="the same for the mask of Q and U")
    add(
        "--mask-threshold",
        type=float,
        metavar="X",
        help="keep a pixel if the mean of the mask over it reaches X (default: 0.9 everywhere in it)",
    )
    shared.add_instrument(parser, required=True)

    add = parser.add_argument_group("noise that is not white, and has no known spectrum").add_argument
    add(
        "--noise-sims",
        action="extend",
        nargs="+",
        metavar="FILE",
        help="simulated maps of the noise alone, with the pixels of MAP",
    )
    add("--noise-map", metavar="FILE", help="one map of the noise alone, such as a half-difference")
    add(
        "--noise-map-column",
        metavar="COLUMN",
        help="the column of --noise-map or --noise-sims; or three, as I,Q,U (default: --column)",
    )
    add("--noise-fit", action="store_true", help="fit the noise to the map's own power")

    add = parser.add_argument_group("your own spectra, in place of the cosmology's").add_argument
    add("--cl", metavar="FILE", help="a table of lensed theory spectra, from CAMB, CLASS, Planck or healpy")
    add("--cl-columns", metavar="NAMES", help="its columns, such as L,TT,EE,BB,TE, if it does not name them")
    add(
        "--cl-convention",
        metavar="Cl|Dl",
        help="whether it holds C_l or D_l = l(l+1)C_l/2pi, if the numbers do not show it",
    )
    add("--cl-unit", metavar="UNIT", help="its unit, if the numbers do not show it: uK2, K2 or dimensionless")


def load(options: argparse.Namespace, cosmology: Cosmology) -> tuple[Any, Observation, dict[str, MapFiles]]:
    """Read the files that the command line names.

    Parameters
    ----------
    options
        The parsed command line.
    cosmology
        Gives the spectra of the sky, unless --cl does.

    Returns
    -------
    maps
        The sky maps, as `analyze` takes them.
    observation
        Their model. Its mask also leaves out each pixel that is bad in any of the maps.
    noise_maps
        The argument `noise_sims` or `noise_map` of `analyze`, if its flag is given.
    """
    _check_flags(options)
    fields = options.fields
    layout = {name: getattr(options, name) for name in ("unit", "column", "polcconv", "ordering")}
    noise_maps = _noise_maps(options, layout)
    sky = files.read_map(
        options.map[0], fields=fields, nside=options.nside, reduce=options.reduce or 1, **layout
    )
    grid = sky.grid
    reading = {"coordinates": _common_frame(options, noise_maps), "ordering": options.ordering}
    if options.lmax > grid.lmax:
        remedy = ", or lower --reduce" if grid.reduction > 1 else ""
        raise InputError(
            f"a map of {grid.name} cannot carry lmax {options.lmax}: choose at most {grid.lmax}{remedy}."
        )
    remedy = "lower the map's nside" if grid.nside else "raise --reduce"
    require_memory(120 * sky.values.size, "the model of this map", remedy)
    _compare_with_header(options, sky)

    keep = _masks(options, sky, reading)
    for path in options.map[1:]:
        other = files.read_map(path, fields=fields, nside=grid, **layout)
        _compare_with_header(options, other)
        keep &= other.valid
    spectra = _spectra(options) if options.cl else cosmology
    variance = shared.noise_variance(options, grid, required=True, **reading)
    rows = slice(1, None) if fields == "E" else slice(None)  # of I, Q and U
    noise_cl = shared.noise_spectra(options, fields)
    observation = Observation(
        grid,
        spectra,
        options.lmax,
        noise_variance=None if variance is None else variance[rows],
        noise_cl=None if noise_cl is None else reduced_noise_cl(noise_cl, grid),
        beam=shared.beam(options, grid),
        mask=keep[rows],
        fields=fields,
        pixel_window=not options.no_pixel_window,
    )
    if len(options.map) > 1 or sky.values.nbytes > _LARGEST_HELD_BYTES:
        return MapFiles(options.map, **layout), observation, noise_maps
    return {options.map[0]: replace(sky, masks=())}, observation, noise_maps


def _check_flags(options: argparse.Namespace) -> None:
    companions = {
        "mask-column": ("mask",),
        "mask-column-pol": ("mask", "mask-pol"),
        "mask-threshold": ("mask", "mask-pol"),
        "noise-map-column": ("noise-map", "noise-sims"),
        "cl-columns": ("cl",),
        "cl-convention": ("cl",),
        "cl-unit": ("cl",),
    }
    shared.require_companions(options, companions)
    if options.fields == "T" and (options.mask_pol or options.mask_column_pol):
        raise InputError("a mask for Q and U is given, but only T is used: add --fields TE, or leave it out.")
    check_lmax(options.lmax)


def _noise_maps(options: argparse.Namespace, layout: dict[str, Any]) -> dict[str, MapFiles]:
    """They are read like the sky maps, whose options are `layout`, unless they have flags of their own."""
    layout = layout | {
        "unit": options.noise_unit or options.unit,
        "column": options.noise_map_column or shared.spare_noise_column(options) or options.column,
    }
    maps = {}
    if options.noise_sims:
        maps["noise_sims"] = MapFiles(options.noise_sims, **layout)
    if options.noise_map:
        maps["noise_map"] = MapFiles([options.noise_map], **layout)
    return maps


def _common_frame(options: argparse.Namespace, noise_maps: dict[str, MapFiles]) -> str | None:
    masks = [*(options.mask or ()), *(options.mask_pol or ())]
    noise = [path for maps in noise_maps.values() for path in maps.paths]
    return files.common_frame([*options.map, *masks, *shared.depth_files(options), *noise])


def _spectra(options: argparse.Namespace) -> dict[str, np.ndarray]:
    return files.read_spectra(
        options.cl,
        None,
        columns=options.cl_columns,
        convention=options.cl_convention,
        unit=options.cl_unit,
        needed={"T": ("TT",), "E": ("EE", "BB"), "TE": ("TT", "EE", "BB", "TE")}[options.fields],
    )


def _masks(options: argparse.Namespace, sky: files.SkyMap, reading: dict[str, Any]) -> np.ndarray:
    """The pixels to use, for each row of `sky`."""
    keep = sky.valid.copy()

    def apply(rows: slice, paths: list[str] | None, column: str | None, *, polarization: bool) -> None:
        settings = {"threshold": options.mask_threshold, "polarization": polarization, **reading}
        if paths:
            keep[rows] &= files.read_mask(paths, sky.grid, column=column, **settings)
        if sky.masks:
            _warn_of_own_mask(options.map[0], sky, keep[rows], settings)

    if "T" in options.fields:
        apply(slice(1), options.mask, options.mask_column, polarization=False)
    if "E" in options.fields and options.mask_pol:
        apply(slice(1, 3), options.mask_pol, options.mask_column_pol, polarization=True)
    elif "E" in options.fields:
        apply(slice(1, 3), options.mask, options.mask_column_pol or options.mask_column, polarization=True)
    if options.fields == "E" and options.mask and options.mask_pol:
        warnings.warn("only E is used, so --mask plays no part.", BispectraWarning, stacklevel=1)
    return keep


def _warn_of_own_mask(path: str, sky: files.SkyMap, keep: np.ndarray, settings: dict[str, Any]) -> None:
    """If pixels are kept that a mask in the map's own file leaves out."""
    own = np.zeros(1, bool)  # if the file's masks cannot be told apart, any pixel may be excluded
    with suppress(InputError):
        own = files.read_mask(path, sky.grid, **settings)
    if share := np.mean(keep & ~own):
        used = "used in Q and U" if settings["polarization"] else "used"
        pol = "-pol" if settings["polarization"] else ""
        warnings.warn(
            f"{path} holds the masks {', '.join(sky.masks)}, but {share:.1%} of the sky is {used} that they "
            f"may exclude: to apply one, add --mask{pol} {path} and name it with --mask-column{pol}.",
            BispectraWarning,
            stacklevel=1,
        )


def _compare_with_header(options: argparse.Namespace, sky: files.SkyMap) -> None:
    """Warn where the flags contradict what a map from `bispectra simulate` records of how it was made."""
    made = sky.header
    if sky.alm_lmax and not (options.nside or options.no_pixel_window):
        warnings.warn(
            f"the a_lm are taken to hold the pixel window of nside {sky.nside}: confirm or change that with "
            "--nside, or give --no-pixel-window.",
            BispectraWarning,
            stacklevel=1,
        )
    if "lmax" not in made:
        return
    doubts = []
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
