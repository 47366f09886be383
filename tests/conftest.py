import gc
import os

import jax
from hypothesis import settings

# Tracing makes many lasting objects, and frequent collections took 8% of the time.
gc.set_threshold(100_000, 20, 100)
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")

# Oracles and eager operations are compiled by the thousand and run once, so XLA need not optimise
# them. What is compiled ahead of time, as the XLA back end's kernels are, gets the usual settings.
quick, usual = "--xla_backend_optimization_level=0", {"xla_backend_optimization_level": 3}
if jax.__version_info__ < (0, 11):  # XLA aborts on a flag that it does not know.
    quick += " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    usual["xla_cpu_use_fusion_emitters"] = True
os.environ["XLA_FLAGS"] = f"{quick} {os.environ.get('XLA_FLAGS', '')}"
compile_as_told = jax.stages.Lowered.compile


def compile_as_usual(lowered, compiler_options=None, **more):
    return compile_as_told(lowered, usual | (compiler_options or {}), **more)


jax.stages.Lowered.compile = compile_as_usual
