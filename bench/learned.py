"""The coverage of AIPW with cross-fitted networks, where linear and logistic models are wrong.

    python -m bench.learned [--replicates 1000] [--seed 2018] [--checkpoint FOLDER]

A sample has 250 PSUs of 4 rows. The outcome and the log odds of response are both curved in x.
"""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax

import nrjax as nr

PSUS, ROWS_EACH = 250, 4
HIDDEN, STEPS, FOLDS = 8, 150, 5
DESIGN = nr.Design(clusters="psu")


def draw(key):
    keys, rows = jax.random.split(key, 5), PSUS * ROWS_EACH
    psu = np.arange(rows) // ROWS_EACH
    x = jax.random.uniform(keys[0], (rows,), minval=-2, maxval=2)
    v = jax.random.uniform(keys[1], (PSUS,), minval=-2, maxval=2)[psu]
    noise = 0.5 * jax.random.normal(keys[2], (PSUS,))[psu] + jax.random.normal(keys[3], (rows,))
    y = x**2 + jnp.sin(v) + noise
    responded = jax.random.bernoulli(keys[4], jax.nn.sigmoid(1.2 - 0.4 * x**2 + 0.3 * v))
    columns = {"psu": psu, "x": x, "v": v, "sin_v": jnp.sin(v), "responded": responded}
    return columns | {"y": jnp.where(responded, y, jnp.nan)}, 4 / 3


def network(params, unit):
    return params["out"] @ jnp.tanh(params["in"] @ unit.row("x + v")) + params["bias"]


def probability(params, unit):
    return jnp.maximum(jax.nn.sigmoid(network(params, unit)), 0.05)


def squared_error(params, unit):
    return (unit["y"] - network(params, unit)) ** 2


def cross_entropy(params, unit):
    return optax.sigmoid_binary_cross_entropy(network(params, unit), unit["responded"])


def learned(name, loss, function, where=None):
    hidden = np.random.default_rng(0).normal(scale=0.7, size=(HIDDEN, 3))
    init = {"in": hidden, "out": np.zeros(HIDDEN), "bias": 0.0}
    model = nr.train(loss, init, optax.adamw(0.05, weight_decay=0.1), steps=STEPS, where=where)
    return nr.predict(name, model, function, folds=FOLDS)


def score(unit):
    return unit["m"] + unit["responded"] * (unit.filled("y", 0.0) - unit["m"]) / unit["p"]


def estimators():
    networks = nr.chain(
        learned("p", cross_entropy, probability),
        learned("m", squared_error, network, "responded"),
        nr.compute("z", score),
        nr.mean("z"),
    )
    return {
        "Linear and logistic": nr.chain(nr.doubly_robust("y", "x + v"), nr.mean("y")),
        "Cross-fitted networks": networks,
        "The true terms": nr.chain(
            nr.doubly_robust("y", "I(x**2) + sin_v", "I(x**2) + v"), nr.mean("y")
        ),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=2018)
    parser.add_argument("--checkpoint")
    options = parser.parse_args()
    study = nr.simulate(draw, estimators(), DESIGN, **vars(options))
    print(study.summary().set_index("estimator").T.to_string())
    print(f"{time.process_time():.0f} CPU seconds")


if __name__ == "__main__":
    main()
