"""The regime step against enumeration of all paths."""

import itertools
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_matss as matss
from pymc_matss.kalman.keywords import sort_keywords
from pymc_matss.moves.regimes import fewer_states, spells
from pymc_matss.moves.regimes.from_keywords import redraw_regimes
from pymc_matss.moves.regimes.hidden_chain import chain_of
from tests.cases import random_model, scale
from tests.chains import assert_means, run
from tests.dense import Dense

P = np.array([[0.6, 0.3, 0.1], [0.2, 0.5, 0.3], [0.3, 0.2, 0.5]])
INIT = np.array([0.5, 0.2, 0.3])
DATES = 4
PATHS = np.array(list(itertools.product(range(3), repeat=DATES)))


def log_prior(path):
    return np.log(INIT[path[0]]) + np.log(P[path[:-1], path[1:]]).sum()


def features(paths):
    """Indicators of each date's regime, and of its staying."""
    return np.hstack(
        [(paths[..., None] == np.arange(3)).reshape(len(paths), -1), np.diff(paths) == 0]
    )


def check(model, log_likelihood, draws=1500):
    weights = special.softmax([log_prior(path) + log_likelihood(path) for path in PATHS])
    expected = weights @ features(PATHS)
    assert (
        np.abs(expected - special.softmax(list(map(log_prior, PATHS))) @ features(PATHS)).max()
        > 0.1
    )
    step = matss.RegimeStep([model["regime"]], model=model, rng=0)
    found = features(run([step], model.initial_point(), draws, tune=10)["regime"])
    assert_means(found, expected, np.sqrt(expected * (1 - expected) / draws))


def alternatives(names, **options):
    """Keywords, data from them, and three nearby values for each keyword that switches."""
    keywords, *others = (
        random_model(seed, dates=DATES, m=2, n=3, **options)[0] for seed in range(3)
    )
    tables = {
        k: np.stack([keywords[k], *(0.75 * keywords[k] + 0.25 * x[k] for x in others)])
        for k in names
    }
    proper = keywords | {"P1": np.eye(3)}
    Y = matss.System(**proper).simulate(DATES, random_seed=1).Y
    Y[2, 0] = np.nan
    return keywords, tables, Y


@pytest.mark.parametrize(
    ("names", "options"),
    [
        (["D", "Z", "H", "C", "T", "R", "Q", "A1", "P1"], {"H": "full"}),
        (["C", "T", "Q", "Psi"], {"start": "stationary"}),
        (["Q", "H_diag", "D"], {"start": "partly diffuse"}),
        (["Z", "Q", "D"], {"H": "singular", "r": 3}),
    ],
    ids=["everything, singular P1", "stationary", "diffuse", "singular H"],
)
def test_frequencies_match_enumeration(names, options):
    keywords, tables, Y = alternatives(names, **options)
    if "P1" in names:
        tables["P1"] = scale(np.random.default_rng(0), 3, rank=1, dates=(3,))

    def switched(regime, wrap=np.asarray):
        return keywords | {
            k: wrap(x)[regime[0] if k in ("A1", "P1") else regime] for k, x in tables.items()
        }

    with pm.Model() as model:
        regime = matss.MarkovChain("regime", P, INIT, shape=DATES)
        matss.MatrixStateSpace("Y", **switched(regime, pt.as_tensor), observed=Y)
    check(model, lambda path: Dense(DATES, 3, **switched(path)).loglik(Y))


def test_frequencies_match_enumeration_where_the_start_follows_the_second_date():
    """As in a sum whose factors are stationary, and switch their covariance."""
    keywords, tables, Y = alternatives(["Q", "D", "A1", "P1"])

    def switched(regime, wrap=np.asarray):
        return keywords | {
            k: wrap(x)[regime[1] if k in ("A1", "P1") else regime] for k, x in tables.items()
        }

    with pm.Model() as model:
        regime = matss.MarkovChain("regime", P, INIT, shape=DATES)
        matss.MatrixStateSpace("Y", **switched(regime, pt.as_tensor), observed=Y)
    check(model, lambda path: Dense(DATES, 3, **switched(path)).loglik(Y))


def test_frequencies_match_enumeration_given_a_draw_of_long_seasonals(monkeypatch):
    monkeypatch.setattr(fewer_states, "_MOST_STATES", 0)
    monkeypatch.setattr(fewer_states, "_MOST_LINKED", 1)
    keywords, tables, Y = alternatives(["Q", "D"])
    keywords["H_diag"] = np.array([0.0, 0.3])
    own = matss.seasonal([0.1, 0.1], 3, start=1.0) + matss.autoregression(0.5, [0.3, 0.3])

    def switched(regime, wrap=np.asarray):
        return keywords | {k: wrap(x)[regime] for k, x in tables.items()} | {"idiosyncratic": own}

    current = sort_keywords(switched(PATHS[0]))[0]
    (fewer,), _ = fewer_states.with_fewer_states([current], current, "given", Y, None)
    assert fewer["idiosyncratic_T"].shape == (2, 2)
    with pm.Model() as model:
        regime = matss.MarkovChain("regime", P, INIT, shape=DATES)
        matss.MatrixStateSpace("Y", **switched(regime, pt.as_tensor), observed=Y)
    check(model, lambda path: Dense(DATES, 3, **switched(path)).loglik(Y), draws=800)


@pytest.mark.parametrize("own", [None, "fixed", "switching"])
@pytest.mark.parametrize("start", ["given", "stationary"])
def test_each_regime_is_the_right_quantile_of_its_exact_conditional(start, own, monkeypatch):
    monkeypatch.setattr(spells, "LONGEST", 1)
    names = ["Z", "C", "T", "Q", *["D", "H_diag"] * (own != "fixed")]
    keywords, tables, Y = alternatives(names, start=start, own=own and start)

    def switched(path):
        given = keywords | {name: table[path] for name, table in tables.items()}
        if own == "switching":
            Q = (1 + path)[:, None, None] * keywords["idiosyncratic"]["Q"]
            given["idiosyncratic"] = keywords["idiosyncratic"] | {"Q": Q}
        return given

    logp = [log_prior(path) + Dense(DATES, 3, **switched(path)).loglik(Y) for path in PATHS]
    logp = np.reshape(logp, (3,) * DATES)
    by_regime = [sort_keywords(switched(np.full(DATES, regime)))[0] for regime in range(3)]
    chain, rng = chain_of(P, INIT, np.zeros((DATES, 3))), np.random.default_rng(0)
    for path in np.repeat(PATHS, 1 if own else 3, axis=0):
        quantile, expected = rng.uniform(), path.copy()
        for t in range(DATES):
            weights = special.softmax(logp[(*expected[:t], slice(None), *expected[t + 1 :])])
            expected[t] = np.searchsorted(np.cumsum(weights), quantile)
        fixed = SimpleNamespace(uniform=lambda size=(), u=quantile: np.full(size, u)[()])
        found = redraw_regimes(by_regime, start, Y, chain, path, fixed)
        np.testing.assert_array_equal(found, expected, "not the exact conditional's quantile")


def sticky_case(transitions, own):
    """Six dates: the keywords under each regime, the data, all paths and their probabilities."""
    dates, count = 6, len(transitions)
    keywords, Y = random_model(0, dates=dates, m=2, n=3, own=own)[:2]
    sizes, shifts = np.array([1.0, 2.5, 0.5]), np.array([0.0, 0.1, -0.1])

    def switched(path):
        Q, D = sizes[path, None, None] * keywords["Q"], shifts[path, None, None] + keywords["D"]
        return keywords | {"Q": Q, "D": D}

    Y = matss.System(**switched(np.array([0, 1, 1, 1, 1, 0]))).simulate(dates, random_seed=2).Y
    paths = np.array(list(itertools.product(range(count), repeat=dates)))
    chain = chain_of(np.array(transitions), np.full(count, 1 / count), np.zeros((dates, count)))
    logp = chain.transition[paths[:, :-1], paths[:, 1:]].sum(axis=1)
    logp += [Dense(dates, 3, **switched(path)).loglik(Y) for path in paths]
    by_regime = [sort_keywords(switched(np.full(dates, j)))[0] for j in range(count)]
    return by_regime, Y, chain, paths, special.softmax(logp)


@pytest.mark.parametrize(
    ("transitions", "own", "longest"),
    [
        ([[0.8, 0.2], [0.3, 0.7]], None, 12),
        ([[0.7, 0.3], [0.4, 0.6]], "given", 3),
        ([[0.6, 0.3, 0.1], [0.0, 0.6, 0.4], [0.7, 0.3, 0.0]], None, 12),
    ],
    ids=["two regimes", "own states, short spells", "impossible transitions"],
)
def test_a_sweep_with_spells_keeps_the_exact_posterior(transitions, own, longest, monkeypatch):
    monkeypatch.setattr(spells, "LONGEST", longest)
    by_regime, Y, chain, paths, weights = sticky_case(transitions, own)
    rng, draws = np.random.default_rng(0), 3000
    moved = [
        redraw_regimes(by_regime, "given", Y, chain, path, rng)
        for path in rng.choice(paths, draws, p=weights)
    ]
    expected = weights @ features(paths)
    errors = np.sqrt(expected * (1 - expected) / draws)
    assert_means(features(np.array(moved)), expected, errors, limit=3.5)


def test_a_spell_comes_and_goes_in_one_sweep():
    keywords = {"Z": np.ones((1, 1)), "T": np.full((1, 1), 0.1), "Q": np.full((1, 1), 0.1)}
    keywords |= {"H_diag": np.ones(1), "P1": np.eye(1)}
    truth = np.repeat([0, 1, 0], 10)
    by_regime = [keywords | {"D": np.full((30, 1, 1), mean)} for mean in (0.0, 3.0)]
    transitions = np.array([[1, 1e-6], [1e-6, 1]]) / (1 + 1e-6)
    chain, rng = chain_of(transitions, np.eye(2)[0], np.zeros((30, 2))), np.random.default_rng(0)
    begun = redraw_regimes(by_regime, "given", 3.0 * truth[:, None, None], chain, 0 * truth, rng)
    assert (begun != truth).sum() <= 1
    # Each of these dates favours the spell, but all together do not pay for its transitions.
    ended = redraw_regimes(by_regime, "given", 2.0 * truth[:, None, None], chain, truth, rng)
    assert not ended.any()


@pytest.mark.parametrize("panel", [True, False])
def test_the_regime_may_enter_other_dated_terms(panel):
    keywords, tables, Y = alternatives(["Q"])
    means, x = np.array([-1.0, 0.0, 1.0]), np.array([1.0, -1.0, 0.5, 2.0])
    with pm.Model() as model:
        regime = matss.MarkovChain("regime", P, INIT, shape=DATES)
        pm.Normal("x", pt.as_tensor(means)[regime], observed=x)
        if panel:
            matss.MatrixStateSpace(
                "Y", **keywords | {"Q": pt.as_tensor(tables["Q"])[regime]}, observed=Y
            )

    def log_likelihood(path):
        rest = Dense(DATES, 3, **keywords | {"Q": tables["Q"][path]}).loglik(Y) if panel else 0
        return stats.norm.logpdf(x, means[path]).sum() + rest

    check(model, log_likelihood)


def test_a_regime_is_avoided_where_its_matrices_are_invalid():
    keywords, _, Y = alternatives([])
    factors = np.ones((DATES, 3))
    factors[2, 1] = factors[3, 2] = -1e-3
    with pm.Model() as model:
        regime = matss.MarkovChain("regime", P, INIT, shape=DATES)
        Q = pt.as_tensor(factors)[np.arange(DATES), regime][:, None, None] * keywords["Q"]
        matss.MatrixStateSpace("Y", **keywords | {"Q": Q}, observed=Y)
    check(model, lambda path: -np.inf if path[2] == 1 or path[3] == 2 else 0.0, draws=600)


def test_two_chains_on_one_model():
    keywords, _, Y = alternatives([])
    kappa, shift = np.array([1.0, 6.0]), np.array([0.0, 0.7])

    def switched(first, second, wrap=np.asarray):
        Q, D = (
            wrap(kappa)[first][:, None, None] * keywords["Q"],
            wrap(shift)[second][:, None, None] + keywords["D"],
        )
        return keywords | {"Q": Q, "D": D}

    with pm.Model() as model:
        chains = [matss.MarkovChain(name, [0.5, 0.5], shape=DATES) for name in "ab"]
        matss.MatrixStateSpace("Y", **switched(*chains, pt.as_tensor), observed=Y)
    paths = np.array(list(itertools.product(range(2), repeat=2 * DATES)))
    weights = special.softmax(
        [Dense(DATES, 3, **switched(*np.split(x, 2))).loglik(Y) for x in paths]
    )
    trace = run([matss.RegimeStep(chains, model=model, rng=0)], model.initial_point(), 1000)
    assert_means(np.hstack([trace["a"], trace["b"]]), weights @ paths, 0.005)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda s, k: {"D": pt.roll(s, 1)[:, None, None] * k["D"]}, "D depends on another date"),
        (lambda s, k: {"D": s.cumsum()[:, None, None] * k["D"]}, "D depends on another date"),
        (lambda s, k: {"A1": s[2] * k["A1"]}, "A1 depends on another date"),
        (lambda s, k: {"U": (1 + s[0]) * k["U"]}, "U has no axis of dates"),
        (lambda s, k: (pm.Potential("count", -(s.sum() ** 2)), {})[1], "unlike 'count'"),
    ],
)
def test_any_other_dependence_is_refused_with_the_reason(change, reason):
    keywords, _, Y = alternatives([])
    with pm.Model():
        regime = matss.MarkovChain("regime", P, shape=DATES)
        matss.MatrixStateSpace("Y", **keywords | change(regime, keywords), observed=Y)
        with pytest.raises(ValueError, match=reason):
            matss.RegimeStep([regime])
