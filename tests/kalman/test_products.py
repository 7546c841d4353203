"""The hand-written arithmetic, at every size where its code changes course."""

import numpy as np
import pytest

from pymc_matss._compiled.jit import kernel
from pymc_matss._compiled.padded import assign_plain, count_nan, padded, scratch
from pymc_matss._compiled.products import add_product, multiply, transpose
from pymc_matss.kalman.kernels.transition import advance, new_rows, retreat

SIZES = (1, 5, 6, 7, 8, 9, 13, 16, 17, 35)


def pad(matrix):
    return padded(np.array(matrix[None], order="C"))[0]


@kernel
def products(left, right, total, fresh, turned):
    add_product(total, -2.0, left.T, right)
    multiply(fresh, left.T, right)
    transpose(turned, right)


@kernel
def transitions(T, X, forward, backward):
    k = new_rows(T)
    advance(forward, T[-1], k, X)
    retreat(backward, T[-1], k, X)
    return k


@kernel
def plain(out, row):
    return assign_plain(out, row), count_nan(row)


@pytest.mark.parametrize("rows", range(1, 14))
def test_products_match_numpy_and_leave_the_padding_zero(rows):
    rng = np.random.default_rng(rows)
    for depth, width in zip(SIZES, rng.permutation(SIZES), strict=True):
        left, right = rng.normal(size=(depth, rows)), rng.normal(size=(depth, width))
        start = rng.normal(size=(rows, width))
        total, fresh, turned = pad(start), pad(start), scratch(width, depth)
        products(left, pad(right), total, fresh, turned)
        np.testing.assert_allclose(total, pad(start - 2 * left.T @ right), atol=1e-13)
        np.testing.assert_allclose(fresh, pad(left.T @ right), atol=1e-13)
        np.testing.assert_array_equal(turned, pad(right.T))


@pytest.mark.parametrize(("s", "k"), [(1, 0), (1, 1), (4, 0), (4, 4), (9, 3), (9, 1), (20, 2)])
@pytest.mark.parametrize("spoilt", [False, True])
def test_only_an_exact_companion_form_takes_the_short_cut(s, k, spoilt):
    rng = np.random.default_rng(0)
    T = np.tile(np.eye(s, k=-k), (3, 1, 1))
    T[:, :k] = rng.normal(size=(3, k, s))
    T[-1, -1, 0] += 1e-9 * spoilt
    X = rng.normal(size=(s, 3))
    forward, backward = scratch(s, 3), scratch(s, 3)
    assert transitions(padded(T), pad(X), forward, backward) == (s if spoilt else k)
    np.testing.assert_allclose(forward, pad(T[-1] @ X), atol=1e-13)
    np.testing.assert_allclose(backward, pad(T[-1].T @ X), atol=1e-13)


@pytest.mark.parametrize("length", SIZES)
def test_what_follows_a_plain_row_is_not_read(length):
    room = np.full(length + 40, np.nan)
    room[:length] = row = np.arange(1.0, length + 1)
    out = scratch(1, length)[0] + 7
    assert plain(out, room[:length]) == (row @ row, 0)
    np.testing.assert_array_equal(out, pad(row[None])[0])
    assert plain(out, room[: length + 3])[1] == 3
