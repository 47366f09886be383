import gc

import jax
from hypothesis import settings

# Tracing makes many lasting objects, and frequent collections took 8% of the time.
gc.set_threshold(100_000, 20, 100)
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")
