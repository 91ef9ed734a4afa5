"""Programs that compile at the same time."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pmz_jax._compat.compiling import overlapped
from pmz_jax._core.transforms import compiled, compiled_plainly
from tests.helpers import close

pytestmark = pytest.mark.quick


@pytest.fixture
def compilations():
    """The name of each program that is compiled, and whether this thread did it."""
    seen, here = [], threading.current_thread()

    def note(event, seconds, fun_name=None, **_):
        if event.endswith("backend_compile_duration"):
            seen.append((fun_name, threading.current_thread() is here))

    jax.monitoring.register_event_duration_secs_listener(note)
    yield seen
    jax.monitoring.unregister_event_duration_listener(note)


def pipeline():
    @compiled
    def inner(x):
        return x + 1

    @compiled
    def first(x, power):
        return inner(x) ** power, "static"

    @compiled_plainly
    def second(x, label):
        return x.sum() * len(label)

    return overlapped(lambda x, power: second(*first(x, power)))


def ours(compilations):
    names = ("jit(inner)", "jit(first)", "jit(second)")
    return sorted(entry for entry in compilations if entry[0] in names)


def test_each_program_is_compiled_once_and_elsewhere(compilations):
    fn = pipeline()
    close([fn(jnp.array([1.0, k]), 2) for k in (2.0, 3.0)], [78, 120])
    assert ours(compilations) == [("jit(first)", False), ("jit(second)", False)]


def test_arrays_that_are_tied_to_a_device_are_not_rehearsed(compilations):
    close(pipeline()(jax.device_put(np.array([1.0, 2]), jax.devices()[0]), 2), 78)
    assert ours(compilations) == [("jit(first)", True), ("jit(second)", True)]


def test_an_error_leaves_no_rehearsal_behind(compilations):
    fn = pipeline()
    with pytest.raises(TypeError):
        fn(jnp.ones(2), "two")
    close(jax.jit(jax.grad(fn), static_argnums=1)(jnp.array([1.0, 2]), 2), [24, 36])
    assert not ours(compilations)


def test_nothing_is_rehearsed_without_jit(compilations):
    with jax.disable_jit():
        close(pipeline()(jnp.array([1.0, 2]), 2), 78)
    assert not ours(compilations)
