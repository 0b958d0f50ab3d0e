"""A model that optax trains for a fixed number of steps."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from nrjax._chain.chain import Chain, last_link
from nrjax._chain.fit import Estimator, Fit, Labels
from nrjax._chain.links import Estimand
from nrjax._chain.user import UserFunction
from nrjax._data.sample import Sample
from nrjax._errors import InputError, as_count
from nrjax._estimands.domains import Scope, Where
from nrjax._estimands.unit import Unit
from nrjax._estimands.units import UnitTerms, as_parameters
from nrjax._numerics import divide
from nrjax._pytree import PyTree, pytree, static
from nrjax.solvers import Status

_GENTLER = "Lower the learning rate, or standardize the columns that the loss reads."


@pytree
class Training(Estimand):
    """It runs only once it is `cross_fitted`, as no variance can account for it otherwise."""

    loss: UserFunction
    init: PyTree
    optimizer: Any = static()
    steps: int = static()
    scope: Scope = static()
    cross_fitted: bool = static(default=False)

    def __call__(self, sample: Sample) -> Fit:
        if not self.cross_fitted:
            raise InputError(
                "nr.train stops at no root, so its parameters have no standard error. Make it the "
                "model of nr.predict(..., folds=5), or use nr.maximize."
            )
        init = as_parameters(self.init, sample.dtype)
        sample, domains = self.scope.open(sample, "train")
        sample, units = UnitTerms.read(self.loss, sample, domains, init)
        terms, weights = units.within(domains.rows), jnp.where(domains.rows, sample.weights, 0)
        shares = divide(weights, jnp.sum(weights))

        def mean_loss(params: PyTree) -> Array:
            losses = terms(params)
            if len(losses) != 1:
                raise InputError(f"loss must return one number for a unit, not {len(losses)}.")
            return jnp.sum(shares * losses[0])

        params, losses = self._descend(mean_loss, init)
        finite = jnp.isfinite(losses[-1]) & jnp.all(jnp.isfinite(ravel_pytree(params)[0]))
        message = f"train: the loss or a parameter is not finite after training. {_GENTLER}"
        domains = domains.fail_if(~finite[None], message, int(Status.NON_FINITE))
        sample = sample.warn_if(
            losses[-1] > losses[0],
            "train: the loss is higher after training than at init. Check that it is to be "
            f"minimised. {_GENTLER}",
        )
        value = jax.tree.map(lambda leaf: leaf[None], params)
        labels = Labels.of_tree("term", init, "params")
        return domains.fit(sample.record("train", loss=losses), value, labels)

    def _descend(self, loss: Callable[[PyTree], Array], init: PyTree) -> tuple[PyTree, Array]:
        """The last parameters, and the loss before each step and after the last."""
        import optax

        optimizer = optax.with_extra_args_support(self.optimizer)

        def step(carried: tuple[PyTree, PyTree], _: None) -> tuple[tuple[PyTree, PyTree], Array]:
            params, state = carried
            value, grad = jax.value_and_grad(loss)(params)
            move, state = optimizer.update(
                grad, state, params, value=value, grad=grad, value_fn=loss
            )
            # Some optimisers widen their state to JAX's default precision, which a loop forbids.
            after = optax.apply_updates(params, move), state
            return optax.tree.cast_like(after, carried), value

        (params, _), losses = lax.scan(step, (init, optimizer.init(init)), length=self.steps)
        return params, jnp.append(losses, loss(params))


def for_cross_fitting(model: Estimator) -> Estimator:
    """`model`, allowed to run if it ends in `train`."""
    if not isinstance(last := last_link(model), Training):
        return model
    last = replace(last, cross_fitted=True)
    return Chain((*model.links[:-1], last)) if isinstance(model, Chain) else last


def train(
    loss: Callable[[PyTree, Unit], ArrayLike],
    init: PyTree,
    optimizer: Any,
    *,
    steps: int,
    where: Where = None,
) -> Estimator:
    """A model for `predict(..., folds=)`: where `optimizer` gets to on the weighted mean loss.

    Every step uses all the rows. Nothing need converge or be identified, so it suits a network.
    `result.steps[name].details["loss"]` has each fold's loss, from `init` to the end.

    Args:
        loss: One unit's loss, from the parameters and a `Unit`. Write it with `jax.numpy`.
        init: Starting values, as any pytree of arrays. Every fold starts from them.
        optimizer: From optax, such as `optax.adamw(0.02)`. It sees the parameters unscaled.
        steps: The number of updates.
        where: The rows to train on.

    Example:
        >>> import optax
        >>> def network(params, unit):
        ...     return params["out"] @ jnp.tanh(params["in"] @ unit.row("age"))
        >>> init = {"in": jnp.array([[1.0, -0.02], [-1.0, 0.03]]), "out": jnp.zeros(2)}
        >>> loss = lambda params, unit: (unit["income"] - network(params, unit)) ** 2
        >>> nr.predict(
        ...     "m",
        ...     nr.train(loss, init, optax.adam(0.02), steps=200, where="responded"),
        ...     network,
        ...     folds=5,
        ... )
    """
    if not all(callable(getattr(optimizer, name, None)) for name in ("init", "update")):
        raise InputError(f"optimizer must be like optax.adam(0.02), not {optimizer!r}.")
    leaves = jax.tree.leaves_with_path(init)
    if not leaves:
        raise InputError("init holds no parameters. Give a starting value for each.")
    for path, leaf in leaves:
        if not isinstance(leaf, Array | np.ndarray | np.number | int | float):
            raise InputError(
                f"init{jax.tree_util.keystr(path)} is a {type(leaf).__name__}. Keep only arrays "
                "in init, and let the loss close over the rest of the model."
            )
    function, scope = UserFunction.of(loss, "loss"), Scope.of(None, where)
    return Training(function, init, optimizer, as_count(steps, "steps"), scope)
