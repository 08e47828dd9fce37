"""Random keys from what users pass as `key=`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxclust.core.checks import default_settings


@default_settings()
def as_key(key: Any) -> Any:
    """A typed JAX key from a key, a raw `PRNGKey` or an integer."""
    if key is None:
        raise TypeError("This method is random and needs key=: an integer or a JAX key.")
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        # Spelt out, because `jax.random.key` drops the upper half unless x64 is on.
        if not -(2**63) <= int(key) < 2**64:
            raise ValueError(f"key={key} must fit in 64 bits.")
        words: Any = np.array(divmod(int(key) % 2**64, 2**32), np.uint32)
        with jax.core.eval_context():
            return jax.random.wrap_key_data(words, impl="threefry2x32")
    if hasattr(key, "dtype") and hasattr(key, "shape"):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            if key.ndim == 0:
                return key
        elif key.dtype == np.uint32 and key.shape == (2,):
            with jax.ensure_compile_time_eval():
                return jax.random.wrap_key_data(key)
        elif jnp.issubdtype(key.dtype, jnp.integer) and key.ndim == 0:
            return jax.random.key(key) if isinstance(key, jax.core.Tracer) else as_key(int(key))
    raise TypeError(
        f"key={key!r} must be one integer or one JAX key. "
        "A batch takes one key too: problem i draws from fold_in(key, i)."
    )
