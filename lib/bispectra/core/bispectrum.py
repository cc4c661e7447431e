"""The factorizable bispectrum (Section III)."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations, permutations
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .alm import check_fields
from .cache import Arrays, PathLike, read_archive, write_archive
from .errors import BispectraWarning, InputError

FORMAT_VERSION = 1
ORDERS = np.array(list(permutations(range(3))))
"""The six orders of a term's legs."""
CAMB_ACCURACY = {
    "lmax", "max_eta_k", "lens_potential_accuracy", "lens_output_margin", "k_eta_fac", "lens_k_eta_reference",
    "nonlinear",
}  # fmt: skip
"""The entries of a cosmology that say how it is computed, and not which universe it is."""


@dataclass(frozen=True, eq=False, repr=False)
class Bispectrum:
    """A reduced bispectrum that is a sum of factorizable terms (Section III), in µK³::

        b(l1, l2, l3) = (1/6) Σ_i w_i X_l1 Y_l2 Z_l3 + 5 permutations

    Each term i has its own X, Y and Z. These functions of l are called ℓ-filters, because the estimator
    multiplies a_lm by them. Terms often share them, so each is stored once, in a bank. Bispectra can be
    added, subtracted and multiplied by a number, and `len` counts their terms.

    Attributes
    ----------
    filters : (filter, field, l) array
        The bank of distinct ℓ-filters.
    terms : (term, 3) int array
        The rows of the bank that are each term's X, Y and Z, which are called its legs.
    weights : (term,) array
        The w_i.
    fields : str
        "T", "E" or "TE".
    name : str
        What reports call the shape.
    labels : mapping of str to (term,) array
        Where each term came from, such as its distance "r" and Schwinger parameter "t" in Mpc.
    cosmology : mapping or None
        The CAMB parameters behind the ℓ-filters, if any.

    Notes
    -----
    Multipoles below 2 carry no signal, whatever the ℓ-filters hold there.
    """

    filters: np.ndarray
    terms: np.ndarray
    weights: np.ndarray
    fields: str = "T"
    name: str = ""
    labels: Mapping[str, np.ndarray] = field(default_factory=dict)
    cosmology: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        if self.filters.ndim != 3 or self.filters.shape[1] != len(check_fields(self.fields)) or self.lmax < 2:
            raise InputError(
                f"the filters have shape {self.filters.shape}: for fields {self.fields!r} "
                f"give (n, {len(self.fields)}, lmax + 1) with lmax ≥ 2."
            )
        columns = [self.weights, *self.labels.values()]
        if self.terms.shape[1:] != (3,) or any(np.shape(column) != (len(self),) for column in columns):
            raise InputError("the terms, weights and labels differ in length: give one of each per term.")
        if ((self.terms < 0) | (self.terms >= len(self.filters))).any():
            raise InputError(f"a term points outside the bank: use rows 0 to {len(self.filters) - 1}.")
        if not np.isfinite(self.filters[..., 2:].sum() + self.weights.sum()):
            raise InputError("a filter or a weight is not finite: remove the NaN or infinity at l ≥ 2.")
        if self.filters[..., :2].any():
            object.__setattr__(self, "filters", np.where(np.arange(self.lmax + 1) < 2, 0, self.filters))

    @classmethod
    def from_terms(
        cls,
        x: ArrayLike,
        y: ArrayLike,
        z: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        fields: str | None = None,
        **about: Any,
    ) -> "Bispectrum":
        """Build b = (1/6) Σ_i w_i x_i y_i z_i + 5 permutations from the three legs of each term.

        Parameters
        ----------
        x, y, z : (term, l) or (term, 2, l) array
            The ℓ-filters from l = 0, for one field or for T and E. Those that repeat are stored once.
        weights : (term,) array, optional
            By default 1. A weight times its three legs is in µK³.
        fields : str, optional
            By default "T" for one field, and "TE" for two.
        **about
            The `name`, `labels` or `cosmology`.
        """
        legs = [np.atleast_2d(np.asarray(leg, dtype=float)) for leg in (x, y, z)]
        if len({leg.shape for leg in legs}) > 1:
            raise InputError(
                f"x, y and z have shapes {[leg.shape for leg in legs]}: give each (n, lmax + 1)."
            )
        rows = np.stack(legs, axis=1).reshape(3 * len(legs[0]), -1, legs[0].shape[-1])
        rows[..., :2] = 0
        filters, index = distinct_rows(rows)
        weights = np.ones(len(legs[0])) if weights is None else np.asarray(weights, dtype=float)
        return cls(filters, index.reshape(-1, 3), weights, fields or "TE"[: rows.shape[1]], **about)

    @property
    def lmax(self) -> int:
        """The largest multipole."""
        return self.filters.shape[-1] - 1

    @property
    def lowest_lmax(self) -> int:
        """The lowest multipole at which a fit may be cut and still give σ to 1%. For a whole shape, 2."""
        return int(np.nanmax(self.labels.get("lowest_lmax", 2), initial=2))

    @property
    def error(self) -> float:
        """For a shape from a function: the estimated F(B − B_exact) / F(B), about twice 1 − correlation."""
        return float(np.nanmax(self.labels.get("error", 0), initial=0))

    @property
    def accuracy(self) -> float:
        """The estimated F(B − B_exact) / F(B), from `error` and from each fit that led to this shape.

        It is 0 for a whole shape that separates exactly, and about `rtol` after `compress`, `optimize` or
        `refine`. A stored fit that does not record its distance is taken to have the default, 10⁻⁴.
        """
        unrecorded = 1e-4 if "lowest_lmax" in self.labels else 0
        return max(self.error, float(np.nanmax(self.labels.get("accuracy", unrecorded), initial=0)))

    def __len__(self) -> int:
        return len(self.terms)

    def __repr__(self) -> str:
        sizes = f"{len(self)} terms, {len(self.filters)} filters, lmax {self.lmax}"
        error = f", error {self.error:.1g}" if self.error else ""
        return f"<Bispectrum {self.name or 'unnamed'}: {sizes}, fields {self.fields}{error}>"

    def reduced(self, l1: ArrayLike, l2: ArrayLike, l3: ArrayLike, fields: str | None = None) -> Any:
        """Evaluate b(l1, l2, l3), in µK³.

        Parameters
        ----------
        l1, l2, l3 : int or int array
            The multipoles, which broadcast. Nothing checks that they form a triangle.
        fields : str, optional
            The field of each leg, as in "TEE". By default all three are the shape's first field.

        Returns
        -------
        float or array
            In the broadcast shape of the multipoles.
        """
        fields = fields or self.fields[0] * 3
        if len(fields) != 3 or not set(fields) <= set(self.fields):
            raise InputError(f"fields is {fields!r}: give three letters from this shape's {self.fields!r}.")
        ell = np.array(np.broadcast_arrays(l1, l2, l3))
        if ell.dtype.kind not in "iu" or ((ell < 0) | (ell > self.lmax)).any():
            raise InputError(f"multipoles must be whole numbers from 0 to this shape's lmax, {self.lmax}.")
        flat = ell.reshape(3, -1)
        values = np.empty(flat.shape[1])
        step = 1 + 2**22 // (1 + len(self.filters) + len(self))
        for start in range(0, len(values), step):
            part = slice(start, start + step)
            legs = [self.filters[:, self.fields.index(f), l[part]] for f, l in zip(fields, flat, strict=True)]
            products = (legs[0][x] * legs[1][y] * legs[2][z] for x, y, z in self.terms.T[ORDERS])
            values[part] = self.weights @ sum(products) / 6
        return values.reshape(ell.shape[1:])[()]

    def select(self, index: Any, weights: np.ndarray | None = None) -> "Bispectrum":
        """The bispectrum of some of the terms, with only the ℓ-filters that they use.

        Parameters
        ----------
        index : slice, int array or bool array
            The terms to keep.
        weights : (kept term,) array, optional
            New weights for them.
        """
        used, terms = np.unique(self.terms[index], return_inverse=True)
        return replace(
            self,
            filters=self.filters[used],
            terms=terms.reshape(-1, 3),
            weights=self.weights[index] if weights is None else weights,
            labels={name: values[index] for name, values in self.labels.items()},
        )

    def truncated(self, lmax: int) -> "Bispectrum":
        """The same bispectrum without the multipoles above `lmax`. It warns below `lowest_lmax`."""
        if not 2 <= lmax <= self.lmax:
            raise InputError(f"cannot cut this shape at lmax {lmax}: choose from 2 to {self.lmax}.")
        if lmax < min(self.lowest_lmax, self.lmax):
            warnings.warn(
                f"the shape {self.name} is a fit that does not cover an lmax below {self.lowest_lmax}, so "
                f"cut at {lmax} its σ and amplitude are wrong: cut the whole shape first, and then fit it.",
                BispectraWarning,
                stacklevel=2,
            )
        return replace(self, filters=self.filters[..., : lmax + 1])

    def __mul__(self, amplitude: float) -> "Bispectrum":
        return replace(self, weights=self.weights * float(amplitude))

    __rmul__ = __mul__
    __array_ufunc__ = None  # so that numpy's scalars defer to __rmul__

    def __add__(self, other: "Bispectrum") -> "Bispectrum":
        common_layout([self, other])
        filters, index = distinct_rows(np.concatenate([self.filters, other.filters]))
        labels = {
            name: np.concatenate([b.labels.get(name, np.full(len(b), np.nan)) for b in (self, other)])
            for name in {**self.labels, **other.labels}
        }
        return Bispectrum(
            filters,
            index[np.concatenate([self.terms, other.terms + len(self.filters)])],
            np.concatenate([self.weights, other.weights]),
            self.fields,
            labels=labels,
            cosmology=(self.cosmology or other.cosmology)
            if same_cosmology(self.cosmology, other.cosmology)
            else None,
        )

    def __sub__(self, other: "Bispectrum") -> "Bispectrum":
        return self + other * -1

    def to_arrays(self) -> Arrays:
        """Every array that defines this bispectrum, by name, for a file or the cache."""
        labels = {f"label_{name}": values for name, values in self.labels.items()}
        return {"filters": self.filters, "terms": self.terms, "weights": self.weights, **labels}

    @classmethod
    def from_arrays(cls, arrays: Arrays, **about: Any) -> "Bispectrum":
        """The shape from the `arrays` of `to_arrays`. `about` gives its `fields`, `name` and `cosmology`."""
        labels = {key.removeprefix("label_"): v for key, v in arrays.items() if key.startswith("label_")}
        return cls(arrays["filters"], arrays["terms"], arrays["weights"], labels=labels, **about)

    def save(self, path: PathLike) -> None:
        """Write this bispectrum to `path`, as an .npz file that numpy alone can read."""
        about = {"fields": self.fields, "name": self.name, "cosmology": self.cosmology and {**self.cosmology}}
        try:
            write_archive(path, "bispectrum", FORMAT_VERSION, about, self.to_arrays())
        except OSError as error:
            raise InputError(f"cannot write {path} ({error.strerror}): choose a writable folder.") from None

    @classmethod
    def load(cls, path: PathLike) -> "Bispectrum":
        """Read the file at `path`, which `save` wrote."""
        header, arrays = read_archive(path, "bispectrum", FORMAT_VERSION)
        return cls.from_arrays(arrays, **{key: header[key] for key in ("fields", "name", "cosmology")})


def distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows in order of first appearance, and each row's index among them."""
    seen: dict[bytes, int] = {}
    index = np.array([seen.setdefault(row.tobytes(), len(seen)) for row in rows], dtype=int)
    return rows[np.unique(index, return_index=True)[1]], index


def same_cosmology(a: Mapping[str, Any] | None, b: Mapping[str, Any] | None) -> bool:
    """Whether CAMB's parameters `a` and `b` agree, apart from their accuracy. None agrees with any."""
    return not _differences(a, b)


def _differences(a: Mapping[str, Any] | None, b: Mapping[str, Any] | None) -> list[str]:
    return sorted(k for k in {*a, *b} - CAMB_ACCURACY if a.get(k) != b.get(k)) if a and b else []


def check_cosmologies(records: Mapping[str, Mapping[str, Any] | None]) -> None:
    """Warn if the cosmologies differ.

    `records` maps a phrase for each owner, such as "the shape local", to its CAMB parameters or to None.
    """
    for (first, a), (second, b) in combinations(records.items(), 2):
        if names := _differences(a, b):
            warnings.warn(
                f"{first} and {second} are for different cosmologies (see {', '.join(names)}): "
                "build every shape with the cosmology of the spectrum that weights it.",
                BispectraWarning,
                stacklevel=1,
            )
            return


def common_layout(bispectra: Sequence[Bispectrum]) -> tuple[int, str]:
    """The lmax and the fields that `bispectra` must share. It warns if their cosmologies differ."""
    if len(bispectra) == 0:
        raise InputError("no shapes were given: pass at least one.")
    if len(found := {b.lmax for b in bispectra}) > 1:
        raise InputError(f"the shapes differ in lmax {sorted(found)}: cut them to one with .truncated(lmax).")
    if len(fields := {b.fields for b in bispectra}) > 1:
        raise InputError(f"the shapes differ in fields {sorted(fields)}: build them with the same fields.")
    names = shape_names(bispectra)
    check_cosmologies({f"the shape {name}": b.cosmology for name, b in zip(names, bispectra, strict=True)})
    return bispectra[0].lmax, bispectra[0].fields


def shape_names(bispectra: Sequence[Bispectrum]) -> tuple[str, ...]:
    """A distinct name for each of the `bispectra`. A repeated name has its position added."""
    names = [b.name or "shape" for b in bispectra]
    return tuple(name if names.count(name) == 1 else f"{name} {i}" for i, name in enumerate(names))
