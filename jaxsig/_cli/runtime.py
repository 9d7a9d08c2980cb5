"""The global settings of JAX, which a program may choose and a library may not."""

import os
import warnings

from platformdirs import user_cache_path


def configure_jax() -> None:
    """Work in 64 bits, and keep compiled code between runs unless JAX's own settings say no."""
    import jax

    jax.config.update("jax_enable_x64", True)
    if not jax.config.values["jax_enable_compilation_cache"]:
        return
    if jax.config.values["jax_compilation_cache_dir"] is None:
        jax.config.update("jax_compilation_cache_dir", str(user_cache_path("jaxsig") / "jax"))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        # A run is many short compilations, all of which JAX would pass over.
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # An unwritable or damaged cache costs only time, and JAX would say so for every kernel.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
