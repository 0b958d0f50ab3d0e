"""The solvers under test, and small problems with and without a solution."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from nrjax import solvers
from nrjax._frontdoor import compiler
from nrjax.solvers import Problem

SOLVERS = {
    "newton": solvers.newton(),
    "levenberg_marquardt": solvers.levenberg_marquardt(),
    "trust_region": solvers.trust_region(),
    "fixed_point": solvers.fixed_point(),
    "lbfgs": solvers.from_optax(optax.lbfgs()),
    "adam": solvers.from_optax(optax.adam(0.05), 5000),
    "alternating": solvers.alternating(),
}


def logistic_data(rows=60, seed=0):
    """An intercept, a normal covariate and a dummy, with outcomes that overlap."""
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(rows), rng.normal(size=rows), np.arange(rows) % 3 == 0])
    return x, (rng.random(rows) < 1 / (1 + np.exp(-x @ [0.3, 1.0, -0.5]))).astype(float)


def logistic(x, y, form):
    """Logistic regression as a "loss" or as "equations", with its terms' sizes."""

    def terms(beta):
        return x * (jax.nn.sigmoid(x @ beta) - y)[:, None]

    def loss(beta):
        return jnp.sum(jax.nn.softplus(x @ beta) - y * (x @ beta))

    return Problem(
        lambda beta: terms(beta).sum(axis=0),
        jnp.zeros(x.shape[1], x.dtype),
        loss if form == "loss" else None,
        magnitude=lambda beta: jnp.abs(terms(beta)).sum(axis=0),
    )


def run(function, *args):
    """`jax.jit(function)(*args)`, with the library's quicker compiler settings."""
    return compiler.run(function, *args)


def docs_block(page, marker):
    """The code block of a page under docs/ that contains `marker`."""
    text = (Path(__file__).parents[1] / "docs" / page).read_text()
    (block,) = (b for b in re.findall(r"```python\n(.*?)```", text, re.DOTALL) if marker in b)
    return block


def cases(values, quick):
    """Parameters of a test, of which only `quick` run by default."""
    return [
        pytest.param(*np.atleast_1d(v).tolist(), marks=[] if v in quick else pytest.mark.slow)
        for v in values
    ]
