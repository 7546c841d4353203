"""Each step's test of its target fails when the move is broken."""

import pytest

from pymc_matss.moves import cells, own_cells, shock_squares, stiefel
from pymc_matss.moves.regimes import fewer_states, filtered, spells
from tests.steps import test_conjugate, test_regime, test_stiefel


def fails(test, *arguments):
    with pytest.raises(AssertionError, match=r"standard errors|exact conditional"):
        test(*arguments)


def test_a_regime_sweep_that_ignores_the_later_dates(monkeypatch):
    backward = filtered.filter_backward
    monkeypatch.setattr(filtered, "filter_backward", lambda model, X, C: backward(model, 0 * X, C))
    test = test_regime.test_each_regime_is_the_right_quantile_of_its_exact_conditional
    fails(test, "given", None, monkeypatch)


def test_spells_weighed_without_their_transitions(monkeypatch):
    def sweep(filters, chain, first, uniforms, path, by_regime, by_spell):
        right(filters, chain, first, uniforms, path, by_regime, by_spell)
        flat = chain._replace(transition=0 * chain.transition)
        spells.redraw_spell(
            filters, flat, path, len(path) - 2, uniforms[1, 0], by_spell, by_regime[0]
        )

    right = filtered._sweep
    monkeypatch.setattr(filtered, "_sweep", sweep)
    test = test_regime.test_a_sweep_with_spells_keeps_the_exact_posterior
    fails(test, [[0.8, 0.2], [0.3, 0.7]], None, 12, monkeypatch)


def test_regimes_given_the_wrong_seasonals(monkeypatch):
    draw = fewer_states.states_given
    monkeypatch.setattr(fewer_states, "states_given", lambda model, Y, rng: draw(model, -Y, rng))
    fails(
        test_regime.test_frequencies_match_enumeration_given_a_draw_of_long_seasonals, monkeypatch
    )


def test_a_trajectory_that_starts_too_hot(monkeypatch):
    nuts = stiefel.no_u_turn

    def hot(start, leapfrog, *rest):
        momenta, forces = start.carried
        doubled = [stiefel.Tangent(2 * p.within, 2 * p.away) for p in momenta]
        return nuts(leapfrog(start._replace(carried=(doubled, forces)), 1e-9), leapfrog, *rest)

    monkeypatch.setattr(stiefel, "no_u_turn", hot)
    fails(test_stiefel.test_keeps_a_bingham_von_mises_fisher_target, (3, 1), "geodesic")


def test_a_walk_on_a_tempered_density(monkeypatch):
    walk = stiefel.column_walk
    monkeypatch.setattr(
        stiefel, "column_walk", lambda logp, *rest: walk(lambda W: logp(W) / 3, *rest)
    )
    fails(test_stiefel.test_keeps_a_bingham_von_mises_fisher_target, (3, 2), "random_walk")


def test_cells_given_the_wrong_states(monkeypatch):
    draw = cells.draw_states
    monkeypatch.setattr(cells, "draw_states", lambda *arguments: 0.5 * draw(*arguments))
    fails(
        test_conjugate.test_imputed_cells_have_their_conditional_law, "stationary", 4, monkeypatch
    )


def test_cells_drawn_without_their_own_states_noise(monkeypatch):
    draw = own_cells._draw_columns
    monkeypatch.setattr(own_cells, "_draw_columns", lambda *arguments: 0.7 * draw(*arguments))
    fails(test_conjugate.test_imputed_cells_have_their_conditional_law, "own", 4, monkeypatch)


def test_variances_given_the_wrong_errors(monkeypatch):
    squares = shock_squares.disturbance_squares
    monkeypatch.setattr(
        shock_squares, "disturbance_squares", lambda model, Y, rng: squares(model, 2 * Y, rng)
    )
    fails(test_conjugate.test_variances_match_importance_sampling_from_their_prior)
