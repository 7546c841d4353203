import os
from fnmatch import fnmatchcase
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")

import pytest

SLOW = (
    # Long chains.
    "moves/*::*joint*",
    "steps/test_joint_blocks.py::*",
    "steps/test_power.py::*",
    "steps/test_stiefel.py::*",
    "steps/test_regime.py::test_frequencies_match_enumeration*",
    "test_known_faults.py::test_a_posterior_where_angles_wrap_round_is_not_split*",
    "test_sampling.py::test_a_block_samples_*",
    "test_sampling.py::test_no_log_density_goes_stale_*",
    "workflow/test_fitting.py::test_the_two_samplers_agree_*",
    "workflow/test_fitting.py::test_the_search_beats_principal_components_on_real_data*",
    "workflow/test_pointwise.py::test_loo_matches_brute_force_refits*",
    "steps/test_conjugate.py::*",
    "steps/test_regime.py::test_two_chains_on_one_model",
    "steps/test_regime.py::test_the_regime_may_enter_other_dated_terms*",
    # Large graphs to compile.
    "models/test_weekly_factor_model.py::test_the_ready_made_model_is_fitted_*",
    "models/test_dynamic_factor.py::test_a_replaced_prior_leaves_only_its_group_*",
    "models/test_extensions.py::test_it_saves_and_loads",
    "models/test_sums.py::test_factors_that_are_not_stationary_*",
    "steps/test_structure.py::test_a_copy_by_do_*",
    "workflow/test_any_block.py::test_a_good_fit_raises_no_warning_*",
    "workflow/test_fitting.py::test_a_users_prior_is_kept_*",
    "workflow/test_fitting.py::test_a_seed_repeats_a_run_*",
    # Other processes.
    "*::*spawned*",
    "*::*forked_workers*",
    "*::*in_a_new_process*",
    "steps/test_base.py::test_an_interrupt_during_a_kernel_*",
    "test_known_faults.py::test_workers_forked_*",
    "workflow/test_batches.py::test_the_grid_is_the_same_on_any_executor_*",
    "workflow/test_batches.py::test_a_backtest_survives_*",
    # Other libraries' compilers and stores.
    "ops/test_jax.py::*",
    "*::*nutpie*",
    "*::*dask*",
    "*::*zarr*",
)
"""Patterns for tests below this folder that count as marked `slow`."""


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests marked slow")


@pytest.hookimpl(tryfirst=True)  # so that `-m slow` sees the marks
def pytest_collection_modifyitems(config, items):
    for item in items:
        if any(fnmatchcase(item.nodeid, f"tests/{pattern}") for pattern in SLOW):
            item.add_marker(pytest.mark.slow)
        if item.get_closest_marker("slow") and not config.getoption("--slow"):
            item.add_marker(pytest.mark.skip(reason="slow; pass --slow to run it"))


@pytest.fixture(scope="session")
def real_data():
    """The folder of real US state panels, which are not part of the repository."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("MATSS_DATA", default))
    if not (folder / "us_states_long.csv.gz").exists():
        pytest.skip("the US state panels are absent; point MATSS_DATA at their folder")
    return folder
