"""Choose which arrays are stored, and so which passes over the rows XLA makes.

XLA takes most arithmetic for free, and repeats it in each pass that needs the result. With rows
that fit in a cache, reading a stored array is much cheaper, and the simpler passes vectorise.
"""

import functools
from collections import Counter, defaultdict
from typing import Any

import jax
from jax import Array, lax
from jax.extend.core import Jaxpr, Var

from nrjax._compile.jaxprs import FEWEST_ELEMENTS, Closed, edited, size, variables, with_equations
from nrjax._compile.rewrites.calls import kept_whole
from nrjax._compile.rewrites.flattening import flattened

_VIEWS = ("broadcast_in_dim", "reshape", "squeeze", "slice", "copy")
_ARITHMETIC = (
    "abs add add_any and bitcast_convert_type clamp convert_element_type eq ge gt integer_pow "
    "is_finite le lt max min mul ne neg not or round select_n shift_left shift_right_arithmetic "
    "shift_right_logical sign square sub xor"
)
# In vector instructions, roughly. Any other primitive is taken to make a pass of its own.
_COSTS = {
    **dict.fromkeys(_VIEWS, 0),
    **dict.fromkeys(_ARITHMETIC.split(), 1),
    **dict.fromkeys(("div", "sqrt", "rsqrt"), 8),
    **dict.fromkeys(("erf", "exp", "expm1", "log", "log1p", "logistic", "pow", "tanh"), 30),
}
_COST_OF_STORING = 4
# These move elements about, and keep whatever is fused with them from vectorising.
_MOVES = ("transpose", "concatenate", "pad")


def with_planned_passes(closed: Closed) -> Closed:
    """The same values, with a fence after each array that is better stored.

    An `optimization_barrier` asks for its results to be stored. The function can then be
    compiled, but not differentiated.
    """
    return edited(
        flattened(closed), lambda body, within: body if within == "jit" else _fenced(body)
    )


def _fenced(jaxpr: Jaxpr) -> Jaxpr:
    stored, equations = _worth_storing(jaxpr), []
    for equation in jaxpr.eqns:
        results = [Var(v.aval) if v in stored else v for v in equation.outvars]
        equations.append(equation.replace(outvars=results))
        for result, original in zip(results, equation.outvars, strict=True):
            if result is not original:
                (call, mark), between = _fence(result.aval), Var(result.aval)
                equations.append(call.replace(invars=[result], outvars=[between]))
                equations.append(mark.replace(invars=[between], outvars=[original]))
    return with_equations(jaxpr, equations) if stored else jaxpr


@functools.lru_cache(1024)
def _fence(aval: Any) -> list[Any]:
    """A call that does nothing and copies nothing. XLA fuses nothing across it."""

    def barrier(array: Array) -> Array:
        # Flat, or XLA may keep a transpose in its old layout, which no reader can vectorise.
        return lax.optimization_barrier(array.ravel()).reshape(array.shape)

    return jax.make_jaxpr(functools.partial(kept_whole, barrier))(aval).eqns


def _worth_storing(jaxpr: Jaxpr) -> set[Var]:
    """Work back from the outputs, keeping track of the passes that would compute each array."""
    costs = _costs(jaxpr)
    passes: dict[Var, set[Any]] = defaultdict(set, {v: {v} for v in variables(jaxpr.outvars)})
    stored: set[Var] = set()
    reshaped: set[Var] = set()
    sliced: set[Var] = set()
    for equation in reversed(jaxpr.eqns):
        if not costs.keys() & equation.outvars:
            continue
        name, inputs = _kind(equation), variables(equation.invars)
        result: Any = equation.outvars[0]
        within, long = {result}, max(map(size, [result, *inputs])) >= FEWEST_ELEMENTS
        if name in _VIEWS and _extents(result) == _extents(inputs[0]):
            # The same array under another name.
            within = passes[result]
            if result in stored:
                stored.remove(result)
                stored.add(inputs[0])
        elif name in _COSTS:
            # Masks are stored as bytes, which a loop over doubles is slow to write and read.
            saving = (len(passes[result]) - 1) * (costs[result] - 1) * (result.aval.dtype != bool)
            if long and saving >= _COST_OF_STORING:
                stored.add(result)
            # A broadcast is free to repeat, unless a reshape makes its index a quotient.
            if name == "broadcast_in_dim" and result not in reshaped:
                stored.discard(result)
            if result not in stored:
                within = passes[result]
            if long and name in ("broadcast_in_dim", "reshape"):
                stored.add(inputs[0])
            # Or XLA would work out these numbers inside the loop.
            if size(result) >= FEWEST_ELEMENTS:
                stored.update(v for v in inputs if size(v) == 1)
            if long and name == "reshape":
                reshaped.add(inputs[0])
            # XLA would slice before it reshapes, which makes each reader's index a quotient too.
            if long and name == "slice":
                sliced.add(inputs[0])
            if name == "reshape" and result in sliced:
                stored.add(result)
        elif long and name in _MOVES:
            stored.update([result, *inputs])
        elif long and (name == "optimization_barrier" or name.startswith("reduce")):
            stored.update(equation.outvars)
        for variable in inputs:
            passes[variable] |= within
    return stored & costs.keys()


def _costs(jaxpr: Jaxpr) -> dict[Var, int]:
    """What each array costs to compute from those that have other uses. Constants are left out."""
    uses = Counter(v for equation in jaxpr.eqns for v in set(variables(equation.invars)))
    costs = dict.fromkeys([*jaxpr.constvars, *jaxpr.invars], 0)
    for equation in jaxpr.eqns:
        inputs: set[Any] = costs.keys() & variables(equation.invars)
        if inputs:
            own = _COSTS.get(_kind(equation))
            # A mask is never stored, so each of its uses pays for it.
            unshared = (v for v in inputs if uses[v] == 1 or v.aval.dtype == bool)
            cost = 0 if own is None else own + sum(costs[v] for v in unshared)
            costs.update(dict.fromkeys(equation.outvars, cost))
    return costs


def _kind(equation: Any) -> str:
    """Its primitive, except that a sum of one term is no pass."""
    name = equation.primitive.name
    single = name == "reduce_sum" and size(equation.invars[0]) == size(equation.outvars[0])
    return "squeeze" if single else name


def _extents(variable: Any) -> list[int]:
    return [extent for extent in variable.aval.shape if extent != 1]
