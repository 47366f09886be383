"""The processor for which code is written."""

import functools
from typing import Any


@functools.cache
def host() -> tuple[Any, str, str]:
    """LLVM's target, and the processor's name and features."""
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    binding.check_jit_execution()
    features = binding.get_host_cpu_features().flatten()
    target = binding.Target.from_triple(binding.get_process_triple())
    return target, binding.get_host_cpu_name(), features


def has_wide_vectors() -> bool:
    """Whether the processor has AVX-512. Where llvmlite fails, `Module` says so."""
    try:
        return "+avx512f" in host()[2].split(",")
    except (ImportError, OSError, RuntimeError, AttributeError, TypeError):
        return False
