import ctypes
import pickle
import signal

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.replace import vectorize_graph

import pymc_matss as matss
from pymc_matss._compiled.backend import BACKEND
from pymc_matss.distributions.tensors import INTERPRETED
from pymc_matss.kalman.keywords import OWN, common_part, own_part
from pymc_matss.ops.likelihood import LogLikelihood
from tests.cases import CASES as COMMON_CASES
from tests.cases import OWN_CASES, random_model
from tests.dense import Dense, assert_close

CASES = COMMON_CASES | OWN_CASES


def spread(keywords):
    own = keywords.get("idiosyncratic", {})
    return common_part(keywords) | {OWN + name: x for name, x in own.items()}


def symbolic(keywords, Y):
    """Numeric inputs by name, their tensors, and the log density."""
    given = {k: x for k, x in spread(keywords).items() if not isinstance(x, str | dict)}
    values = {"Y": Y} | {name: np.asarray(x) for name, x in given.items()}
    tensors = {name: pt.tensor(name, shape=value.shape) for name, value in values.items()}
    matrices = keywords | common_part(tensors)
    if "idiosyncratic" in keywords:
        matrices["idiosyncratic"] = keywords["idiosyncratic"] | own_part(tensors)
    return (
        values,
        tensors,
        pm.logp(matss.MatrixStateSpace.dist(**matrices, shape=Y.shape), tensors["Y"]),
    )


def value_and_gradients(keywords, Y, mode=INTERPRETED):
    values, tensors, logp = symbolic(keywords, Y)
    inputs = list(tensors.values())
    outputs = [logp, *pytensor.grad(logp, inputs, disconnected_inputs="ignore")]
    return values, pytensor.function(inputs, outputs, mode=mode, on_unused_input="ignore")


def spoiled(values, start):
    """Pairs of a keyword and a value for it that makes the model invalid."""
    scales = sorted(values.keys() & {"H", "H_diag", "Q", "U", "Psi", "U_Y", "P1"})
    yield from ((name, -values[name]) for name in scales)
    if f"{OWN}T" in values:
        yield from ((OWN + name, -2 * values[OWN + name]) for name in "TQ")
        scales.remove("H_diag")  # which may be zero
    yield from ((name, 0 * values[name]) for name in scales if name not in ("Q", "P1"))
    yield from ((name, np.full_like(x, np.nan)) for name, x in values.items() if name != "Y")
    yield "W", values["W"] + np.arange(values["W"].size).reshape(values["W"].shape)
    yield "Q", values["Q"] + 0.01 * np.eye(2, k=1)
    if start == "diffuse":
        yield "Z", 0 * values["Z"]
    if start == "stationary":
        yield "T", 2 * values["T"]


@pytest.mark.parametrize("name", CASES)
def test_value_matches_the_dense_normal_and_gradients_finite_differences(name):
    keywords, Y = random_model(**CASES[name])
    values, function = value_and_gradients(keywords, Y)
    value, *gradients = function(**values)
    assert_close(value, Dense(len(Y), Y.shape[2], **keywords).loglik(Y))
    rng = np.random.default_rng(0)
    for (key, x), gradient in zip(values.items(), gradients, strict=True):
        for _ in range(3):
            direction = rng.normal(size=x.shape)
            if key == "H" and CASES[name].get("H") == "singular":  # stay semidefinite
                direction = direction @ x + x @ direction.T
            if key == f"{OWN}P1":  # a flat row is independent of the others
                direction *= np.outer(*[np.isfinite(x.diagonal())] * 2)
            up, down = (function(**values | {key: x + e * direction})[0] for e in (1e-6, -1e-6))
            np.testing.assert_allclose(
                (gradient * direction).sum(), (up - down) / 2e-6, rtol=2e-6, atol=2e-6, err_msg=key
            )


def test_gradients_with_lags():
    keywords, Y = random_model(gaps="none")
    rng = np.random.default_rng(1)
    keywords |= {"lag_rows": rng.normal(size=(2, 3, 3)), "lag_columns": rng.normal(size=(2, 4, 4))}
    values, function = value_and_gradients(keywords, Y)
    value, *gradients = function(**values)
    assert_close(value, matss.System(**keywords).loglik(Y))
    for (key, x), gradient in zip(values.items(), gradients, strict=True):
        if key in ("Y", "lag_rows", "lag_columns"):
            step = 1e-6 * rng.normal(size=x.shape)
            change = (
                function(**values | {key: x + step})[0] - function(**values | {key: x - step})[0]
            )
            np.testing.assert_allclose(2 * (gradient * step).sum(), change, rtol=1e-5)


@pytest.mark.filterwarnings("error:.*object mode")
@pytest.mark.parametrize(("mode", "own"), [("NUMBA", None), ("CVM", None), ("NUMBA", "given")])
def test_back_ends_agree_and_survive_pickling(mode, own):
    keywords, Y = random_model(start="stationary", own=own)
    values, plain = value_and_gradients(keywords, Y)
    _, function = value_and_gradients(keywords, Y, mode)
    values["Z"] = np.asfortranarray(values["Z"])
    for compiled in (function, pickle.loads(pickle.dumps(function))):
        for found, expected in zip(compiled(**values), plain(**values), strict=True):
            assert_close(found, expected)


@pytest.mark.skipif(BACKEND != "tuned", reason="only the tuned kernel is called without Python")
def test_an_interrupt_in_compiled_code_is_a_keyboard_interrupt():
    from pymc_matss._compiled.tuned.graphs import raise_pending_interrupt

    interrupt = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_int)(
        ("PyErr_SetInterruptEx", ctypes.pythonapi)
    )

    @numba.njit
    def interrupted(number):
        interrupt(number)
        raise_pending_interrupt()
        return np.zeros(1), np.zeros(1)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            interrupted(int(signal.SIGINT))
    finally:
        signal.signal(signal.SIGINT, before)


def test_one_pass_computes_only_the_gradients_in_use():
    _, tensors, logp = symbolic(*random_model())
    for outputs, wanted in (([logp], ()), ([logp, pytensor.grad(logp, tensors["T"])], ("T",))):
        function = pytensor.function(list(tensors.values()), outputs, mode=INTERPRETED)
        ops = [node.op for node in function.maker.fgraph.apply_nodes]
        assert [op.wanted for op in ops if isinstance(op, LogLikelihood)] == [wanted]


@pytest.mark.parametrize(
    "mode", [INTERPRETED, pytest.param("NUMBA", marks=pytest.mark.slow)], ids=["python", "numba"]
)
def test_vectorize_graph(mode):
    keywords, Y = random_model(start="stationary")
    T, many = pt.tensor("T", shape=(3, 3)), pt.tensor("many", shape=(2, 3, 3))
    logp = pm.logp(
        matss.MatrixStateSpace.dist(**keywords | {"T": T}, shape=Y.shape), pt.constant(Y)
    )
    outputs = [logp, pytensor.grad(logp, T)]
    stack = np.stack([keywords["T"], 0.5 * keywords["T"]])
    found = pytensor.function([many], vectorize_graph(outputs, {T: many}), mode=mode)(stack)
    single = pytensor.function([T], outputs, mode=INTERPRETED)
    for index, matrix in enumerate(stack):
        for batch, expected in zip(found, single(matrix), strict=True):
            assert_close(batch[index], expected)


@pytest.mark.parametrize("case", ["stationary", "dense Psi", "gls, varying", "own"])
def test_invalid_values_give_minus_infinity_and_zero_gradients(case):
    values, function = value_and_gradients(*random_model(**CASES[case]))
    for name, value in spoiled(values, CASES[case].get("start")):
        logp, *gradients = function(**values | {name: value})
        assert logp == -np.inf, name
        assert not any(gradient.any() for gradient in gradients), name


def test_a_row_missing_in_part_is_an_error_not_a_wrong_number():
    values, function = value_and_gradients(*random_model(gaps="cells"))
    with pytest.raises(ValueError, match="missing in part"):
        function(**values)


def assert_refuses_dates_that_change(mode):
    keywords, Y = random_model()
    with pm.Model() as model:
        H_diag = pm.Data("H_diag", np.ones((6, 3)))
        matss.MatrixStateSpace("Y", **keywords | {"H_diag": H_diag}, observed=Y)
        pm.set_data({"H_diag": np.ones((4, 3))})
    with pytest.raises(ValueError, match="no longer agree"):
        model.compile_logp(mode=mode)({})


def test_the_kernel_checks_shapes_that_change_after_the_model_is_built():
    assert_refuses_dates_that_change(INTERPRETED)
