"""Whatever users give as a law."""

from collections.abc import Mapping

import jax
import numpy as np

from ..._core.inputs import as_array, shape_of_data
from ..._core.keyed import labels_for
from ..._core.names import frame_labels, groups
from ..base import FIELD, AbstractLaw
from ..discrete import Empirical
from ..normal import Dirac
from ..product import AbstractProduct
from .foreign import from_library, is_foreign

Law = object
"""A law, or anything that `as_law` takes."""


def as_law(x: Law, name: str = "law") -> AbstractLaw:
    """A law from a distribution of SciPy or NumPyro, from numbers, or from a dict.

    Whatever takes a law calls this. A distribution becomes the built-in law that equals
    it, if there is one, and otherwise a `Tabulated` law.

    Args:
        x: A frozen or newer continuous distribution of SciPy, or its multivariate
            normal; a distribution of NumPyro that has a quantile function; a number or
            a vector, which is then known; a pandas frame of samples; or a list or a
            dict of any of these, which are then independent. In a dict, an array of
            any shape is known, and `law.reshape(shape)` is an uncertain field.
        name: What to call `x` in an error.

    Returns:
        A law. That of a dict or a frame has `names`, in the order given.

    Example:
        ```python
        from scipy import stats

        law = pmz.as_law({"dose": 100, "rate": stats.weibull_min(2)})
        assert jnp.allclose(law.marginal("rate").sf(4.0), jnp.exp(-16), rtol=1e-3)
        ```
    """
    if isinstance(x, AbstractLaw):
        return x
    if isinstance(x, Mapping):
        fields = {key: _field(value, f"{name}[{key!r}]") for key, value in x.items()}
        labels = labels_for(name, {key: shape for key, (_, shape) in fields.items()})
        return Product(*(law for law, _ in fields.values())).labelled(labels)
    if (law := from_library(x, name)) is not None:
        return law
    if frame_labels(x) is not None:
        return Empirical(x)  # pyright: ignore[reportArgumentType]
    if isinstance(x, list | tuple) and not all(map(_is_numbers, x)):
        return Product(*x)
    if not _is_numbers(x) or len(shape_of_data(x)) > 1:
        got = x if isinstance(x, type) else type(x).__name__
        raise TypeError(
            f"`{name}` must be a law, such as `Normal(mean, cov)`, a distribution of "
            f"SciPy or NumPyro, a number, a vector or a dict, but got {got}. For "
            "samples, use `Empirical`."
        )
    return Dirac(x)  # pyright: ignore[reportArgumentType]


def holds_law(x: object) -> bool:
    """Whether `x` is more than numbers, or a dict of them."""
    if isinstance(x, Mapping):
        return any(map(holds_law, x.values()))
    if isinstance(x, list | tuple):
        return any(map(holds_law, x))
    return isinstance(x, AbstractLaw) or is_foreign(x)


class Product(AbstractProduct):
    """Independent blocks. Their variables, and their germs, are joined in order.

    Args:
        *laws: Any laws, or anything that `as_law` takes, one by one or in a list.

    Example:
        ```python
        start = pmz.Product(pmz.Dirac(1), pmz.Uniform(0, 1))
        assert jnp.allclose(start.mean(), jnp.array([1, 0.5]))
        ```
    """

    def __init__(self, *laws: object):
        if len(laws) == 1 and isinstance(laws[0], list | tuple):
            laws = tuple(laws[0])
        if not laws:
            raise ValueError("`Product` needs at least one law.")
        super().__init__(*(as_law(law, "laws") for law in laws))


def _is_numbers(x: object) -> bool:
    if isinstance(x, list | tuple):
        return all(map(_is_numbers, x))
    return (
        isinstance(x, int | float | np.number)
        or hasattr(x, "__array__")
        and not isinstance(x, type)
    )


def _field(x: Law, name: str) -> tuple[AbstractLaw, tuple[int, ...]]:
    """A value of a dict as a law of its entries, and the shape that they make up."""
    if _is_numbers(x) and frame_labels(x) is None and (shape := shape_of_data(x)):
        with jax.ensure_compile_time_eval():
            return Dirac(as_array(name, x).ravel()), shape  # pyright: ignore
    law = as_law(x, name)
    if law.labels is not None and law.names == (FIELD,):
        return law, np.shape(groups(law.labels)[FIELD])
    return law, (law.dim,) * (law.dim > 1)
