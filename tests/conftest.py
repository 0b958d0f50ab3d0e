import gc

import jax
import pytest

# The pure level follows its caller's precision. Tests of the default start a new process.
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

# Tracing makes many objects that stay cached, and the collector would keep going through them.
gc.set_threshold(100_000)

pytest.register_assert_rewrite("checks")


def pytest_runtest_setup(item):
    # Most tests spend their time compiling, which is three times as fast without optimisation.
    heavy = item.get_closest_marker("slow") or item.get_closest_marker("optimized")
    jax.config.update("jax_disable_most_optimizations", not heavy)
