"""Random models that between them use every form of every keyword."""

import numpy as np


def scale(rng, size, rank=None, dates=()):
    root = rng.normal(size=(*dates, size, size + 2 if rank is None else rank))
    return root @ root.mT / root.shape[-1] + (0.2 * np.eye(size) if rank is None else 0)


def orthonormal(rng, n, r, dates=()):
    return np.linalg.qr(rng.normal(size=(*dates, n, r)))[0]


def own_states(rng, m, axis, kind):
    """A start's name for dense matrices; "seasonal" for an AR(1) and a season in each variable."""
    if kind == "seasonal":
        T = np.kron([[0, 0, 0], [0, -1, -1], [0, 1, 0]], np.eye(m)) + np.zeros((*axis, 1, 1))
        T[..., range(m), range(m)] = rng.uniform(-0.9, 0.9, (*axis, m))
        Q = rng.uniform(0.3, 1, (*axis, 2 * m, 1)) * np.eye(2 * m)
        P1 = np.diag(np.append(rng.uniform(1, 2, 2 * m), np.full(m, np.inf)))
        Z = np.kron([[1, 1, 0]], np.eye(m))
        return {"Z": Z, "T": T, "R": np.eye(3 * m, 2 * m), "Q": Q, "P1": P1}
    other, _ = random_model(rng, dates=(axis or [6])[0], m=m, s=m, q=m, varying=bool(axis),
                            start=kind, gaps="none")  # fmt: skip
    return {name: other[name] for name in ("Z", "T", "R", "Q", "P1")}


def random_model(seed=0, *, dates=6, m=3, n=4, s=3, r=2, q=2, varying=False, H="diag",
                 columns="scalar", start="given", intercepts=True, gaps="rows",
                 companion=False, own=None):  # fmt: skip
    """Keywords and data. With `varying`, every matrix that can differs at every date."""
    rng = np.random.default_rng(seed)
    axis = (dates,) if varying else ()
    T = rng.normal(size=(*axis, s, s))
    keywords = {
        "Z": rng.normal(size=(*axis, m, s)),
        "T": 0.8 * T / np.abs(np.linalg.eigvals(T)).max(axis=-1)[..., None, None],
        "R": rng.normal(size=(*axis, s, q)),
        "Q": scale(rng, q, dates=axis),
    }
    if companion:  # of a VAR in q rows, and only the last row of Z loads on its lags
        keywords["T"][..., :q, :] /= 2
        keywords["T"][..., q:, :] = np.eye(s - q, s)
        keywords["R"][..., q:, :] = keywords["Z"][..., :-1, q:] = 0
    if H == "diag":
        keywords["H_diag"] = rng.uniform(0.3, 2, size=(*axis, m))
    else:
        keywords["H"] = scale(rng, m, {"full": None, "singular": m - 1}[H], axis)
    if intercepts:
        keywords |= {"C": rng.normal(size=(*axis, s, r)), "D": rng.normal(size=(*axis, m, n))}
    if start in ("given", "partly diffuse"):
        keywords |= {"A1": rng.normal(size=(s, r)), "P1": scale(rng, s)}
        if start == "partly diffuse":
            keywords["P1"][1] = keywords["P1"][:, 1] = np.where(np.arange(s) == 1, np.inf, 0.0)
    else:
        keywords["P1"] = start
    if columns == "gls":
        mix = np.eye(n) + 0.2 * rng.normal(size=(*axis, n, n))  # leaves the implied U alone
        keywords |= {"W": mix @ rng.normal(size=(n, r)), "U_Y": mix @ scale(rng, n) @ mix.mT}
    elif columns == "identity":
        keywords["U"] = scale(rng, r)
    else:
        Psi = scale(rng, n, dates=axis) if columns == "dense" else rng.uniform(0.5, 2, size=axis)
        keywords |= {"W": orthonormal(rng, n, r, axis), "U": scale(rng, r), "Psi": np.asarray(Psi)}
    if own is not None:
        keywords["idiosyncratic"] = own_states(rng, m, axis, own)
        keywords |= {k: keywords[k][0] for k in ("W", "Psi", "U_Y") if varying and k in keywords}

    Y = 2 * rng.normal(size=(dates, m, n))
    if gaps != "none":
        Y[1, 0] = Y[3] = Y[-1, -1] = np.nan
    if gaps == "cells" and n > 1:
        Y[0, 0, -1] = Y[2, :, 0] = Y[-1, 0, :2] = np.nan
        Y[4 * (own in ("seasonal", "partly diffuse")) :, 1, -1] = (
            np.nan
        )  # a diffuse start needs some
    return keywords, Y


CASES = {
    "plain": {"intercepts": False, "start": "stationary", "gaps": "none"},
    "stationary": {"start": "stationary"},
    "stationary, varying": {"start": "stationary", "varying": True},
    "varying": {"varying": True},
    "more state rows than lanes": {"m": 2, "n": 2, "s": 17, "r": 1, "q": 3, "dates": 5},
    "more columns than lanes": {"m": 2, "n": 19, "s": 1, "r": 17, "q": 1, "dates": 4},
    "companion": {"companion": True, "s": 6, "start": "stationary"},
    "companion, varying": {"companion": True, "s": 6, "varying": True, "H": "full"},
    "dense Psi": {"columns": "dense", "H": "full"},
    "dense Psi, varying": {"columns": "dense", "H": "full", "varying": True},
    "gls": {"columns": "gls", "start": "stationary"},
    "gls, varying": {"columns": "gls", "start": "stationary", "varying": True},
    "square gls": {"columns": "gls", "start": "stationary", "n": 2},
    "square W": {"n": 2},
    "one unit": {"columns": "identity", "n": 1, "r": 1},
    "full H": {"H": "full", "varying": True},
    "singular H": {"H": "singular", "columns": "identity", "n": 2},
    "diffuse": {"start": "diffuse", "varying": True},
    "partly diffuse": {"start": "partly diffuse"},
    "diffuse gls": {"start": "diffuse", "columns": "gls", "H": "full"},
    "many rows": {"m": 22, "n": 3, "dates": 5, "start": "stationary", "varying": True},
}

OWN_CASES = {
    "own": {"own": "stationary", "start": "stationary"},
    "own, varying": {"own": "stationary", "start": "stationary", "varying": True, "H": "full"},
    "own, gls": {"own": "given", "columns": "gls", "start": "partly diffuse", "varying": True},
    "own, dense Psi": {"own": "partly diffuse", "columns": "dense", "H": "singular"},
    "own, square W": {"own": "given", "n": 2, "companion": True, "s": 6},
    "own seasons": {"own": "seasonal", "m": 7, "n": 3, "start": "stationary", "dates": 7},
    "own seasons, varying": {"own": "seasonal", "varying": True, "columns": "dense"},
}
"""With states of each series' own."""
