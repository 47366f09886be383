"""From LLVM's IR to functions that Python can call, with no hold on the interpreter's lock."""

import contextlib
import ctypes
import functools
import hashlib
import itertools
import os
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import llvmlite
import numpy as np
from llvmlite import binding

from jaxregen._backends.native.code import Code, Unsupported
from jaxregen._backends.native.memory import ALIGNMENT

# LLVM's context is not safe for threads.
_LOCK = threading.Lock()
_NUMBERS = itertools.count()
_DIGEST = hashlib.sha256().digest_size
_SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)


@functools.cache
def _host() -> tuple[Any, str, str]:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    try:
        binding.check_jit_execution()
        features = binding.get_host_cpu_features().flatten()
    except (OSError, RuntimeError) as error:
        raise Unsupported(f"this platform ({error})") from error
    target = binding.Target.from_triple(binding.get_process_triple())
    return target, binding.get_host_cpu_name(), features


@functools.cache
def _linker() -> Any:
    """JITLink keeps a module's sections together. MCJIT aborts if they land over 2 GB apart."""
    return binding.create_lljit_compiler(use_jit_link=True)


class Module:
    """`vectorise` lets LLVM make vectors along arrays, for code that has none along lanes."""

    def __init__(self, code: Code, vectorise: bool) -> None:
        (target, processor, features), text = _host(), code.text()
        parts = (llvmlite.__version__, processor, features, str(vectorise), text)
        path = _cache_path(hashlib.sha256("\n".join(parts).encode()).hexdigest())
        with _LOCK:
            if (data := _read(path)) is None:
                machine = target.create_target_machine(processor, features, 2, "pic", "small")
                data = _object_code(text, machine, vectorise)
                _write(path, data)
            library = binding.JITLibraryBuilder().add_object_img(data).add_current_process()
            for name, address in code.imports.items():
                library.import_symbol(name, address)
            for name in code.exports:
                library.export_symbol(name)
            try:
                self._library = library.link(_linker(), f"module{next(_NUMBERS)}")
            except RuntimeError as error:
                raise Unsupported(f"this platform ({error})") from error

    def function(self, name: str, scratch: int) -> Callable[[Sequence[int]], None]:
        """It takes the addresses of its arrays, and gets `scratch` bytes for each call."""
        native = _SIGNATURE(self._library[name])

        # The code is unloaded with its module, so the function holds on to that.
        def function(addresses: Sequence[int], owner: Module = self) -> None:
            table, room = np.array(addresses, np.uintp), np.empty(scratch + ALIGNMENT, np.uint8)
            native(table.ctypes.data, -(-room.ctypes.data // ALIGNMENT) * ALIGNMENT)

        return function


def _object_code(text: str, machine: Any, vectorise: bool) -> bytes:
    module = binding.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    tuning = binding.create_pipeline_tuning_options(2 if vectorise else 1)
    tuning.loop_vectorization, tuning.slp_vectorization = vectorise, False
    tuning.loop_unrolling = tuning.loop_interleaving = False
    passes = binding.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)
    return machine.emit_object(module)


def _cache_path(name: str) -> Path | None:
    """Beside JAX's own compiled code, if that is kept in a local folder."""
    folder = jax.config.values["jax_compilation_cache_dir"]
    return Path(folder) / f"jaxregen-{name}" if folder and os.path.isdir(folder) else None


def _read(path: Path | None) -> bytes | None:
    """A file starts with the digest of the rest, so a damaged one is never run."""
    with contextlib.suppress(OSError):
        data = b"" if path is None else path.read_bytes()
        if data[:_DIGEST] == hashlib.sha256(data[_DIGEST:]).digest():
            return data[_DIGEST:]
    return None


def _write(path: Path | None, data: bytes) -> None:
    if path is not None:
        with contextlib.suppress(OSError):
            path.write_bytes(hashlib.sha256(data).digest() + data)
