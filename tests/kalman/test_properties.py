"""Models of any shape, rank, time variation and pattern of gaps: the dense law and invariances."""

import numpy as np
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st

from pymc_matss.kalman.keywords import varies
from pymc_matss.kalman.system import System
from tests.cases import orthonormal, random_model, scale
from tests.dense import Dense, assert_close

seeded = settings(
    max_examples=60,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)


def is_well_posed(keywords, Y):
    """Whether the dense normal, which inverts the covariance of all cells, is itself accurate."""
    dense = Dense(len(Y), Y.shape[2], **keywords)
    seen = dense.data[~np.isnan(Y)]
    if len(seen) < max(1, len(dense.flat)):
        return False
    variances = np.linalg.eigvalsh(dense.cov[np.ix_(seen, seen)])
    slopes = np.linalg.svd(dense.map[seen][:, dense.flat], compute_uv=False)
    return variances[0] > 1e-5 * max(variances[-1], 1.0) and (slopes > 1e-2).all()


def sparse_states(draw, rng, dates, m):
    """With zeros anywhere, and rows of T that copy a state."""
    s, q = draw(st.sampled_from([1, 2, 5, 19])), draw(st.integers(1, 4))

    def sparse(*shape):
        axis = (dates,) * draw(st.booleans())
        return rng.normal(size=(*axis, *shape)) * (rng.uniform(size=shape) < 1.5 / max(shape))

    T, copies = 0.4 * sparse(s, s), rng.uniform(size=s) < 0.5
    T[..., copies, :] = np.eye(s)[rng.integers(s, size=copies.sum())]
    own = {"Z": sparse(m, s), "T": T, "R": sparse(s, q), "Q": scale(rng, q)}
    flat = own["Z"].reshape(-1, s).any(axis=0) & (rng.uniform(size=s) < 0.2)
    return own | {"P1": np.diag(np.where(flat, np.inf, rng.integers(3, size=s)))}


@st.composite
def models(draw, starts=("given", "stationary", "diffuse", "partly diffuse"), own=False):
    """Keywords, data, and a generator for whatever else a test needs."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    dates, n, s, q = (draw(st.integers(1, most)) for most in (6, 4, 4, 3))
    m, r = draw(st.sampled_from([1, 2, 3, 5, 17])), draw(st.integers(1, n))
    start = draw(st.sampled_from([x for x in starts if s > 1 or x != "partly diffuse"]))
    columns = draw(st.sampled_from(["scalar", "dense", "gls", *["identity"] * (n == r)]))
    H = draw(st.sampled_from(["diag", "full", *["singular"] * (n == r and m > 1)]))
    keywords, Y = random_model(rng, dates=dates, m=m, n=n, s=s, r=r, q=q, varying=True, H=H,
        columns=columns, start=start, intercepts=draw(st.booleans()), gaps="none")  # fmt: skip

    rank = draw(st.integers(1, s))
    keywords["Z"] = keywords["Z"][..., :rank] @ orthonormal(rng, s, rank).T
    keywords["Q"] = scale(rng, q, draw(st.integers(1, q)), (dates,)) * draw(st.integers(0, 3))
    if start == "given":
        keywords["P1"] = scale(rng, s, draw(st.integers(1, s))) * draw(st.integers(0, 3))
    if H == "diag" and n == r and draw(st.booleans()):
        keywords["H_diag"][:, 0] = 0.0
    for names in ("Z", "T", "R", "Q", "C", "D", "H H_diag", "W U_Y", "Psi"):
        if draw(st.booleans()):
            keywords |= {name: keywords[name][0] for name in keywords.keys() & names.split()}
    if own:
        keywords |= {
            k: keywords[k][0]
            for k in ("W", "Psi", "U_Y")
            if k in keywords and varies(k, keywords[k])
        }
        keywords["idiosyncratic"] = sparse_states(draw, rng, dates, m)
    for shape in ((dates, 1, 1), (dates, m, 1), (dates, 1, n), (1, m, n), (dates, m, n)):
        gaps = rng.uniform(size=shape) < draw(st.sampled_from([0.0, 0.0, 0.3]))
        Y = np.where(gaps, np.nan, Y)
    assume(is_well_posed(keywords, Y))
    return keywords, Y, rng


def transformed(keywords, **changes):
    """The keywords with a function applied to each one that is there and is a matrix."""
    present = {name for name, value in keywords.items() if not isinstance(value, str)}
    return keywords | {name: changes[name](keywords[name]) for name in changes.keys() & present}


def with_W(keywords, Y):
    return {"W": np.eye(Y.shape[2])} | keywords


def fit(keywords, Y):
    system = System(**keywords)
    return system.loglik(Y), system.smooth(Y).mean


def assert_same_fit(found, loglik, states):
    assert_close(found[0], loglik)
    assert_close(found[1], states)


@settings(seeded, max_examples=300)
@given(models() | models(own=True))
def test_likelihood_and_smoothers_match_the_dense_normal(model):
    keywords, Y, _ = model
    system, dense = System(**keywords), Dense(len(Y), Y.shape[2], **keywords)
    mean, _ = dense.conditional(dense.states, Y)
    assert_same_fit(fit(keywords, Y), dense.loglik(Y), mean)
    errors, data = (dense.conditional(index, Y)[0] for index in (dense.errors, dense.data))
    assert_close(system.smooth(Y).signal, data - errors)
    assert_close(system.smooth_disturbances(Y).errors, errors)
    if (scales := system.smooth(Y).scale) is not None:
        expected = [dense.conditional(index, Y)[1] for index in dense.states]
        found = [np.kron(left, dense.U) for left in scales]
        np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-9 * max(1, np.max(expected)))


@seeded
@given(models(starts=("given", "stationary")))
def test_the_filter_ends_where_the_dense_normal_does(model):
    keywords, Y, _ = model
    filtered, dense = System(**keywords).filter(Y), Dense(len(Y), Y.shape[2], **keywords)
    found = filtered.loglik_terms.sum(), filtered.mean[-1]
    assert_same_fit(found, dense.loglik(Y), dense.conditional(dense.states[-1], Y)[0])


@seeded
@given(models())
def test_a_constant_matrix_equals_its_repetition(model):
    keywords, Y, _ = model
    names = keywords.keys() - {"U", "A1", "P1"}
    constant = [name for name in names if not varies(name, np.asarray(keywords[name]))]
    repeated = {name: np.stack([keywords[name]] * len(Y)) for name in constant}
    assert_same_fit(fit(keywords | repeated, Y), *fit(keywords, Y))


@seeded
@given(models(starts=("given", "stationary", "diffuse")))
def test_rotating_the_state_changes_nothing_else(model):
    keywords, Y, rng = model
    loglik, states = fit(keywords, Y)
    left, right = (orthonormal(rng, size, size) for size in states.shape[1:])
    rotated = transformed(
        with_W(keywords, Y),
        **dict.fromkeys(("C", "A1"), lambda A: left @ A @ right.T),
        **dict.fromkeys(("T", "P1"), lambda T: left @ T @ left.T),
        Z=lambda Z: Z @ left.T,
        R=lambda R: left @ R,
        W=lambda W: W @ right.T,
        U=lambda U: right @ U @ right.T,
    )
    assert_same_fit(fit(rotated, Y), loglik, left @ states @ right.T)


@seeded
@given(models(), st.integers(-12, 12))
def test_a_factor_moves_freely_between_left_and_right_scales(model, power):
    keywords, Y, _ = model
    moved = transformed(
        keywords,
        **dict.fromkeys(("H", "H_diag", "Q", "P1"), lambda left: left * 10.0**power),
        **dict.fromkeys(("U", "Psi", "U_Y"), lambda right: right / 10.0**power),
    )
    assert_same_fit(fit(moved, Y), *fit(keywords, Y))


@seeded
@given(models())
def test_the_order_of_rows_and_of_units_does_not_matter(model):
    keywords, Y, rng = model
    rows, units = map(rng.permutation, Y.shape[1:])
    shuffled = transformed(
        with_W(keywords, Y),
        **dict.fromkeys(
            ("Psi", "U_Y"), lambda S: S[..., units, :][..., units] if S.ndim > 1 else S
        ),
        Z=lambda Z: Z[..., rows, :],
        H=lambda H: H[..., rows, :][..., rows],
        H_diag=lambda h: h[..., rows],
        D=lambda D: D[..., rows, :][..., units],
        W=lambda W: W[..., units, :],
    )
    assert_same_fit(fit(shuffled, Y[:, rows][..., units]), *fit(keywords, Y))


@seeded
@given(models(), st.integers(0, 12))
def test_each_variable_may_have_its_own_unit_of_measurement(model, spread):
    keywords, Y, rng = model
    factors = 10.0 ** rng.uniform(-spread, spread, size=(Y.shape[1], 1))
    measured = transformed(
        keywords,
        **dict.fromkeys(("Z", "D"), lambda rows: factors * rows),
        H=lambda H: factors * H * factors.T,
        H_diag=lambda h: h * factors[:, 0] ** 2,
    )
    loglik, states = fit(measured, factors * Y)
    jacobian = (np.log(factors) * ~np.isnan(Y)).sum()
    assert_same_fit((loglik + jacobian, states), *fit(keywords, Y))


@seeded
@given(models(starts=("given", "stationary")), st.integers(0, 8))
def test_each_state_row_may_have_its_own_unit_of_measurement(model, spread):
    keywords, Y, rng = model
    factors = 10.0 ** rng.uniform(-spread, spread, size=(keywords["T"].shape[-1], 1))
    measured = transformed(
        keywords,
        **dict.fromkeys(("R", "C", "A1"), lambda rows: factors * rows),
        Z=lambda Z: Z / factors.T,
        T=lambda T: factors * T / factors.T,
        P1=lambda P1: factors * P1 * factors.T,
    )
    loglik, states = fit(measured, Y)
    assert_same_fit((loglik, states / factors), *fit(keywords, Y))
