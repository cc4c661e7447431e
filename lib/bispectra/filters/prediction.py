"""The best prediction of a measurement from a few neighbours, which gives one row of `SparseInverse`.

Let L Lᵀ be the covariance of the neighbours and, in the last place, the measurement itself. Then the last row
of L⁻¹ takes the prediction from the measurement, and scales what is left to unit variance.

A large map needs millions of these small factorisations. So several are done side by side, one in each *lane*
of the processor's vector registers, and the lane is the last axis of every array.
"""

import numpy as np

from ..core.resources import compiled
from ..kernels.simd import TILE, load_row, store_row

_LANES = TILE // 8

_kernel = compiled(nogil=True, fastmath=True, error_model="numpy")


@_kernel
def prediction_rows(
    chosen: np.ndarray, frames: np.ndarray, noise: np.ndarray, table: np.ndarray
) -> np.ndarray:
    """The last row of L⁻¹ for each of several sets of points.

    Parameters
    ----------
    chosen : (set, point) int array
        The neighbours, and then the point that is predicted. Where it stands earlier too, it only fills a
        place, and gets no weight there.
    frames : (point, vector, 3) array
        The direction of every point and, for polarisation, two axes in which the measurement is Q.
    noise : (point, 2) array
        V, the variance of the noise's white part, and (V Ω)^½, which scales its coloured part.
    table : (part, kind, angle) array
        Correlation functions, at equal steps in √(chord / 2). The parts are the signal and perhaps the
        noise's colour. The kinds are ⟨II⟩, or else ⟨QQ⟩ and ⟨UU⟩ along the arc between two points.

    Returns
    -------
    (set, point) array
    """
    count, size = chosen.shape
    rows = np.empty((count, size))
    lower = np.zeros((size, size, _LANES))
    own_frames = np.empty((size, frames.shape[1], 3, _LANES))
    own_noise = np.empty((2, size, _LANES))
    for start in range(0, count, _LANES):
        lanes = min(_LANES, count - start)
        for lane in range(_LANES):
            for a in range(size):
                point = chosen[start + min(lane, lanes - 1), a]
                for vector in range(frames.shape[1]):
                    for axis in range(3):
                        own_frames[a, vector, axis, lane] = frames[point, vector, axis]
                own_noise[0, a, lane] = noise[point, 0]
                own_noise[1, a, lane] = noise[point, 1]
        _covariances(own_frames, own_noise[1], table, lower)
        for lane in range(lanes):
            for a in range(size - 1):
                if chosen[start + lane, a] == chosen[start + lane, -1]:
                    lower[a, :a, lane] = 0
                    lower[a + 1 :, a, lane] = 0
        _factorise(lower, own_noise[0], 1e-7 * table[0, 0, 0])
        last_row = _last_row_of_inverse(lower)
        for lane in range(lanes):
            for a in range(size):
                rows[start + lane, a] = last_row[a, lane]
    return rows


@_kernel
def _covariances(frames: np.ndarray, amplitude: np.ndarray, table: np.ndarray, lower: np.ndarray) -> None:
    """Fill the triangle `lower` with the covariances of the signal and the coloured noise."""
    parts, kinds, angles = table.shape
    place = np.empty(_LANES)  # in the table
    share = np.ones((kinds, _LANES))  # of each kind of correlation
    for a in range(len(lower)):
        for b in range(a + 1):
            for lane in range(_LANES):
                square = 0.0
                for axis in range(3):
                    square += (frames[b, 0, axis, lane] - frames[a, 0, axis, lane]) ** 2
                place[lane] = np.sqrt(np.sqrt(square / 4)) * (angles - 1)
            if kinds == 2:
                _polarised_shares(frames, a, b, share)
            for lane in range(_LANES):
                lower[a, b, lane] = 0
            for part in range(parts):
                for kind in range(kinds):
                    for lane in range(_LANES):
                        i = min(int(place[lane]), angles - 2)
                        left = table[part, kind, np.uint64(i)]
                        right = table[part, kind, np.uint64(i + 1)]
                        value = share[kind, lane] * (left + (place[lane] - i) * (right - left))
                        if part == 1:
                            value *= amplitude[a, lane] * amplitude[b, lane]
                        lower[a, b, lane] += value


@_kernel
def _polarised_shares(frames: np.ndarray, a: int, b: int, share: np.ndarray) -> None:
    """cos 2ψ_a cos 2ψ_b and sin 2ψ_a sin 2ψ_b, where ψ is the angle of the arc in a measurement's frame."""
    for lane in range(_LANES):
        x = frames[b, 0, 0, lane] - frames[a, 0, 0, lane]
        y = frames[b, 0, 1, lane] - frames[a, 0, 1, lane]
        z = frames[b, 0, 2, lane] - frames[a, 0, 2, lane]
        if not 1e-14 < x * x + y * y + z * z < 4 - 1e-14:  # any arc joins a point to itself or its antipode
            x = frames[a, 1, 0, lane]
            y = frames[a, 1, 1, lane]
            z = frames[a, 1, 2, lane]
        cosines = sines = norms = 1.0
        for end in (a, b):
            first = x * frames[end, 1, 0, lane] + y * frames[end, 1, 1, lane] + z * frames[end, 1, 2, lane]
            second = x * frames[end, 2, 0, lane] + y * frames[end, 2, 1, lane] + z * frames[end, 2, 2, lane]
            cosines *= first**2 - second**2
            sines *= 2 * first * second
            norms *= first**2 + second**2
        share[0, lane] = cosines / norms
        share[1, lane] = sines / norms


@_kernel
def _factorise(lower: np.ndarray, white: np.ndarray, floor: float) -> None:
    """Turn `lower`, plus `white` on its diagonal, into its Cholesky factor L with the diagonal inverted.

    Whatever rounding does, the variance that a point keeps beside its white noise is at least `floor`.
    """
    size = len(lower)
    for a in range(size):
        row_a = a * size * _LANES
        for b in range(a + 1):
            row_b = b * size * _LANES
            entry = load_row(lower, row_a + b * _LANES)
            for k in range(0, b * _LANES, _LANES):
                entry = entry - load_row(lower, row_a + k) * load_row(lower, row_b + k)
            if b < a:
                entry = entry * load_row(lower, row_b + b * _LANES)
            store_row(lower, row_a + b * _LANES, entry)
        for lane in range(_LANES):
            lower[a, a, lane] = 1 / np.sqrt(white[a, lane] + max(lower[a, a, lane], floor))


@_kernel
def _last_row_of_inverse(lower: np.ndarray) -> np.ndarray:
    """The last row of L⁻¹ as (point, lane), by back substitution in the result of `_factorise`."""
    size = len(lower)
    last_row = np.zeros((size, _LANES))
    last_row[-1] = 1
    for a in range(size - 1, -1, -1):
        row_a = a * size * _LANES
        value = load_row(last_row, a * _LANES) * load_row(lower, row_a + a * _LANES)
        store_row(last_row, a * _LANES, value)
        for b in range(0, a * _LANES, _LANES):
            store_row(last_row, b, load_row(last_row, b) - load_row(lower, row_a + b) * value)
    return last_row
