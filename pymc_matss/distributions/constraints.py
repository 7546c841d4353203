"""What a panel's matrices must satisfy, in the words that `model.debug()` prints."""

from collections.abc import Mapping

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.graph.basic import Constant
from pytensor.tensor import TensorVariable

from pymc_matss.kalman.keywords import OWN


def _constraints(given: Mapping[str, TensorVariable], start: str) -> list[str]:
    """Those on the keywords that can change. Constants were checked when the model was built."""
    rules = {
        "H_diag": "H_diag >= 0",
        **{name: f"{name} is symmetric and positive semidefinite" for name in ("H", "Q", "P1")},
        **{name: f"{name} is symmetric and positive definite" for name in ("U", "U_Y")},
        "Psi": "Psi is positive, or symmetric and positive definite",
        "W": "W has full column rank" if "U_Y" in given else "W is orthonormal",
    }
    rules |= {f"{OWN}{name}": f"idiosyncratic's {rules[name]}" for name in ("Q", "P1")}
    rules[f"{OWN}T"] = "idiosyncratic states that start stationary are stationary"
    if start == "stationary":
        rules["T"] = (
            'the eigenvalues of T are inside the unit circle, as P1="stationary" needs (for unit '
            'roots pass P1="diffuse")'
        )
    elif not isinstance(given.get("P1"), Constant | None):
        rules["T"] = (
            "the eigenvalues of T are inside the unit circle for states that start stationary"
        )
    changing = [name for name, x in given.items() if not isinstance(x, Constant)]
    found = [rules[name] for name in changing if name in rules]
    found += ["all matrices are finite", "the covariance of the data is not singular"]
    if start != "stationary" or f"{OWN}P1" in given:
        found.append("the data determine every diffuse state")
    return found


def with_constraints_named(
    logp: TensorVariable, given: Mapping[str, TensorVariable], start: str
) -> TensorVariable:
    """A panel's log density, which is -inf for invalid matrices, as one of PyMC's checks.

    The check reads the log density alone, so nothing is computed twice. PyMC turns it back into
    -inf wherever it compiles a model.
    """
    return check_parameters(logp, pt.neq(logp, -np.inf), msg="; ".join(_constraints(given, start)))
