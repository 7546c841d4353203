"""`LANES` numbers held as one value in compiled code, with `+`, `-` and `*` lane by lane.

The tuned back end has 8 or 16 lanes, and the portable one a single lane: a plain number. Offsets
count numbers from the start of a C-contiguous array of any shape.
"""

from pymc_matss._compiled.backend import BACKEND

if BACKEND == "portable":
    from pymc_matss._compiled.portable import simd as _simd
else:
    from pymc_matss._compiled.tuned import simd as _simd  # type: ignore[no-redef]

LANES = _simd.LANES
at, prefetch = _simd.at, _simd.prefetch
zero, load, load_plain, store = _simd.zero, _simd.load, _simd.load_plain, _simd.store
sum_lanes, used_lanes, nan_lanes = _simd.sum_lanes, _simd.used_lanes, _simd.nan_lanes
