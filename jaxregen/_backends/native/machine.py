"""From LLVM's IR to functions that Python can call, with no hold on the interpreter's lock."""

import contextlib
import ctypes
import functools
import hashlib
import itertools
import os
import sys
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxregen._backends.native.code import Code
from jaxregen._backends.native.memory import ALIGNMENT
from jaxregen._backends.native.processor import host

# LLVM's context is not safe for threads.
_LOCK = threading.Lock()
_NUMBERS = itertools.count()
_DIGEST = hashlib.sha256().digest_size
_SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)


class Unavailable(Exception):
    """llvmlite could not be imported, or could not compile. The message is that of its error."""


@functools.cache
def _linker() -> Any:
    """JITLink keeps a module's sections together, and RuntimeDyld aborts if they land over 2 GB
    apart. But on Windows llvmlite has only the latter."""
    from llvmlite import binding

    return binding.create_lljit_compiler(use_jit_link=sys.platform != "win32")


class Module:
    """`vectorise` lets LLVM make vectors along arrays, for code that has none along lanes."""

    def __init__(self, code: Code, vectorise: bool) -> None:
        try:
            with _LOCK:
                self._library = _linked(code, vectorise)
        # The last two are what a change in llvmlite's interface would raise.
        except (ImportError, OSError, RuntimeError, AttributeError, TypeError) as error:
            raise Unavailable(f"{type(error).__name__}: {error}".strip()) from error

    def function(self, name: str, scratch: int) -> Callable[[Sequence[int]], None]:
        """It takes the addresses of its arrays, and gets `scratch` bytes for each call."""
        native = _SIGNATURE(self._library[name])

        # The code is unloaded with its module, so the function holds on to that.
        def function(addresses: Sequence[int], owner: Module = self) -> None:
            table, room = np.array(addresses, np.uintp), np.empty(scratch + ALIGNMENT, np.uint8)
            native(table.ctypes.data, -(-room.ctypes.data // ALIGNMENT) * ALIGNMENT)

        return function


def _linked(code: Code, vectorise: bool) -> Any:
    import llvmlite
    from llvmlite import binding

    (target, processor, features), text = host(), code.text()
    parts = (llvmlite.__version__, processor, features, str(vectorise), text)
    path = _cache_path(hashlib.sha256("\n".join(parts).encode()).hexdigest())
    if (data := _read(path)) is None:
        machine = target.create_target_machine(processor, features, 2, "pic", "small")
        data = _object_code(text, machine, vectorise)
        _write(path, data)
    library = binding.JITLibraryBuilder().add_object_img(data).add_current_process()
    for name, address in code.imports.items():
        library.import_symbol(name, address)
    for name in code.exports:
        library.export_symbol(name)
    return library.link(_linker(), f"module{next(_NUMBERS)}")


def _object_code(text: str, machine: Any, vectorise: bool) -> bytes:
    from llvmlite import binding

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
