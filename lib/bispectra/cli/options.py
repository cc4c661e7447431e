"""The options that several commands share, and what they name."""

import argparse
import difflib
import math
import warnings
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from .. import files
from ..core.errors import BispectraWarning, InputError
from ..observation.model import warn_of_second_window
from ..shapes.names import TEMPLATES, check_names
from ..shapes.paper import SHAPES
from ..theory.cosmology import PRESETS


class _Store(argparse.Action):
    """The last value holds, but a file that it displaces does not go unmentioned."""

    def __call__(self, parser: Any, options: Any, value: Any, flag: str | None = None) -> None:
        earlier = getattr(options, self.dest)
        if self.metavar in ("FILE", "DIR", "NAME") and earlier is not self.default and earlier != value:
            message = f"{flag} is given twice, and only {value} is used: leave out {earlier}."
            warnings.warn(message, BispectraWarning, stacklevel=1)
        setattr(options, self.dest, value)


class Parser(argparse.ArgumentParser):
    """Gives one message for a wrong option, and never completes one from its first letters."""

    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)
        self.register("action", None, _Store)

    def parse_known_args(self, *arguments: Any, **keywords: Any) -> Any:
        options, unknown = super().parse_known_args(*arguments, **keywords)
        if unknown:
            known = [flag for action in self._actions for flag in action.option_strings]
            near = difflib.get_close_matches(unknown[0].partition("=")[0], known, 1)
            self.error(f"unknown argument {unknown[0]!r}" + (f" (did you mean {near[0]}?)" if near else ""))
        for name, value in vars(options).items():
            if value == "" or (
                isinstance(value, list) and "" in value
            ):  # as from an unset shell variable, which must not pass for "none"
                flag = name if name in ("map", "output") else f"--{name.replace('_', '-')}"
                raise InputError(f"{flag} is empty: give it a value.")
        return options, unknown

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}: see {self.prog} --help.")


def number(kind: type, lowest: float, *, strict: bool = False) -> Callable[[str], Any]:
    """An option's type: a finite `kind` from `lowest` on, or above it if `strict`."""

    def parse(text: str) -> Any:
        try:
            value = kind(text)
            if math.isfinite(value) and (value > lowest if strict else value >= lowest):
                return value
        except (ValueError, OverflowError):
            pass
        wanted = f"{'whole ' * (kind is int)}number {'above' if strict else 'from'} {lowest}"
        raise argparse.ArgumentTypeError(f"{text!r} is not a {wanted}")

    return parse


def add_common(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--cosmology",
        default="planck2018",
        metavar="NAME",
        help=f"{', '.join(PRESETS)}, a .toml file of CAMB parameters, or CAMB's .ini (default: %(default)s)",
    )
    add(
        "--fields",
        default="T",
        type=str.upper,
        choices=["T", "E", "TE"],
        help="temperature (default), E modes, or both",
    )
    add("--threads", type=number(int, 1), metavar="N", help="for each process (default: share the cores)")
    add("--json", action="store_true", help="print one JSON object in place of the text")


def add_shapes(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--shapes",
        required=True,
        help=f"comma-separated, from {', '.join(SHAPES | TEMPLATES)}; parameters as in "
        "feature:omega=100:phase=0.5; or a stored FILE.npz; or FILE.py:FUNCTION for your own F(k1, k2, k3)",
    )


def add_instrument(parser: argparse.ArgumentParser, *, required: bool) -> None:
    group = parser.add_argument_group("beam and noise")
    add = group.add_mutually_exclusive_group(required=required).add_argument
    add("--beam-fwhm", type=number(float, 0), metavar="ARCMIN", help="a Gaussian beam")
    add("--beam", metavar="FILE", help="b_l, as text or FITS")
    group.add_argument("--beam-column", metavar="COLUMN", help="of the beam's file; or two, for T,P")
    group.add_argument(
        "--no-pixel-window", action="store_true", help="if the beam has it, or the map lacks it"
    )
    for suffix, of in (("", ""), ("-pol", " of Q and of U (default: √2 times that of I)")):
        add = group.add_mutually_exclusive_group().add_argument
        level = number(float, 0, strict=required)
        add(f"--noise-rms{suffix}", type=level, metavar="UK", help=f"white noise in µK per pixel{of}")
        add(f"--noise-arcmin{suffix}", type=level, metavar="UK_ARCMIN", help="the same in µK·arcmin")
        add(f"--noise-variance{suffix}", metavar="FILE", help="a map of the variance per pixel")
        add(f"--hits{suffix}", metavar="FILE", help=f"a map of hits, with --sigma0{suffix}")
        group.add_argument(
            f"--sigma0{suffix}",
            type=number(float, 0, strict=True),
            metavar="UK",
            help="the noise of one hit, in µK",
        )
        group.add_argument(
            f"--noise-column{suffix}",
            metavar="COLUMN",
            help="of that map" + "; or two, for Q,U" * bool(suffix),
        )
    group.add_argument(
        "--noise-cl",
        metavar="FILE",
        help="N_l in µK² as it stands in the map: l, TT, EE, BB; hits or a variance then give only the depth",
    )
    group.add_argument("--noise-unit", metavar="UNIT", help="of a file of noise whose header has none")


def require_companions(options: argparse.Namespace, companions: dict[str, tuple[str, ...]]) -> None:
    """Refuse an option that would be ignored, because none of those that it qualifies is given."""
    for name, needed in companions.items():
        given = [getattr(options, n.replace("-", "_"), None) is not None for n in (name, *needed)]
        if given[0] and not any(given[1:]):
            raise InputError(f"--{name} needs --{' or --'.join(needed)}: add that, or leave it out.")


def shape_list(options: argparse.Namespace) -> list[str]:
    return check_names([name.strip() for name in options.shapes.split(",")])


def beam(options: argparse.Namespace, nside: int) -> np.ndarray | float:
    require_companions(options, {"beam-column": ("beam",)})
    if options.beam is None:
        return float(options.beam_fwhm or 0)
    rows = files.read_beam(options.beam, None, column=options.beam_column, fields=options.fields)
    named = files.holds_pixel_window(options.beam, nside, column=options.beam_column)
    if named and not options.no_pixel_window and not files.holds_pixel_window(rows, nside):
        warn_of_second_window()  # the library sees the numbers, but not the column's name
    return rows


def noise_spectra(options: argparse.Namespace, fields: str) -> np.ndarray | None:
    """The rows of --noise-cl."""
    unit = None if getattr(options, "noise_sims", None) else options.noise_unit
    return options.noise_cl and files.read_noise_spectra(options.noise_cl, None, fields=fields, unit=unit)


def noise_variance(
    options: argparse.Namespace, nside: int, *, required: bool = False, **reading: Any
) -> np.ndarray | None:
    """The variance of each pixel, for (I) or (I, Q, U), if given. A spectrum overrules its scale."""
    spectral = "noise-cl", "noise-sims", "noise-map"
    relative = any(getattr(options, name.replace("-", "_"), None) for name in (*spectral, "noise-fit"))
    companions: dict[str, tuple[str, ...]] = {
        "noise-unit": ("noise-variance", "noise-variance-pol", *spectral)
    }
    for s in ("", "-pol"):
        companions |= {f"sigma0{s}": (f"hits{s}",)} | ({} if relative else {f"hits{s}": (f"sigma0{s}",)})
        companions[f"noise-column{s}"] = (f"noise-variance{s}", f"hits{s}")
    require_companions(options, companions)

    def read(stokes: str, column: str | None) -> Any:
        rms, arcmin, path, hits, sigma0 = (
            getattr(options, name + "_pol" * (stokes != "I"))
            for name in ("noise_rms", "noise_arcmin", "noise_variance", "hits", "sigma0")
        )
        if options.noise_cl and (rms, arcmin) != (None, None):
            raise InputError("--noise-cl and a white level each give the noise: choose one.")
        if path is not None:
            unit = "force:uK2" if relative else options.noise_unit
            return files.read_noise_variance(path, nside, unit=unit, column=column, stokes=stokes, **reading)
        if hits is not None:
            return files.read_hits(hits, nside, sigma0=sigma0 or 1, column=column, stokes=stokes, **reading)
        if arcmin is not None:
            return arcmin and files.white_noise_variance(nside, arcmin=arcmin)
        return rms and rms * rms

    columns = options.noise_column_pol.split(",") if options.noise_column_pol else [None]
    if len(columns) > 2:
        raise InputError("--noise-column-pol names more than two columns: give one, or two for Q and U.")
    rows = [read("I", options.noise_column), read("Q", columns[0]), read("U", columns[-1])]
    if options.fields == "T" and rows[1] is not None:
        raise InputError(
            "a noise for Q and U is given, but only T is used: add --fields TE, or leave it out."
        )
    if options.fields == "E" and required and rows[0] is not None and rows[1] is not None:
        warnings.warn("only E is used, so the noise of I plays no part.", BispectraWarning, stacklevel=1)
    if rows[0] is None:
        if required and not relative and (options.fields != "E" or rows[1] is None):
            s = "-pol" * (options.fields == "E")
            raise InputError(
                f"the map's noise is not given: add --noise-rms{s}, --noise-arcmin{s}, --noise-variance{s} "
                f"or --hits{s}; or, if it is not white, --noise-cl, --noise-sims, --noise-map or --noise-fit."
            )
        if rows[1] is None:
            return None
        rows[0] = float(relative)
    rows = [2 * rows[0] if row is None else row for row in rows[: 1 if options.fields == "T" else 3]]
    return np.array([np.broadcast_to(row, 12 * nside**2) for row in rows], dtype=float)


def given(options: argparse.Namespace) -> dict[str, Any]:
    """The options that have a value, for the record."""
    return {
        k: v[0] if k in ("map", "mask", "mask_pol") and len(v) == 1 else v
        for k, v in vars(options).items()
        if v is not None and v is not False and k not in ("run", "json")
    }
