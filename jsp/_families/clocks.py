"""Survival times that differ only by rounding, which must count as equal.

A row that stops at k/12 + 1/12 and one that starts at (k + 1)/12 would otherwise leave
a gap or overlap in the risk sets, by the luck of the last bit.
"""

import numpy as np

# Times within this share of their size are equal. In float64 that covers the difference
# of two decimal years, whose error is that of a number ten thousand times as large.
_SAME = 1e-11
_ROUNDINGS = 2  # In a narrower dtype, the share is this many machine epsilons.


def aligned(*clocks: np.ndarray) -> list[np.ndarray]:
    """The times, or the entries and the times, with each run of equals at its earliest.

    Whole numbers all stay distinct. A row that was at risk remains so at its own time.
    """
    floats = [clock.dtype for clock in clocks if clock.dtype.kind == "f"]
    if not (floats and clocks[0].size):
        return list(clocks)
    share = max(_SAME, *(_ROUNDINGS * float(np.finfo(dtype).eps) for dtype in floats))
    distinct, places = np.unique(
        np.concatenate(clocks, dtype=float), return_inverse=True
    )
    earlier, later = distinct[:-1], distinct[1:]
    near = np.isfinite(earlier) & (later - earlier <= share * np.abs(later))
    near &= (earlier != np.floor(earlier)) | (later != np.floor(later))
    begins = np.append(True, ~near)
    result = np.split(distinct[begins][np.cumsum(begins) - 1][places], len(clocks))
    if len(clocks) == 2:
        entry, time = result
        collapsed = (clocks[0] < clocks[1]) & (entry == time)
        result[0] = np.where(collapsed, np.nextafter(time, -np.inf), entry)
    return result
