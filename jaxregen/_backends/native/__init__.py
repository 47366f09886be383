"""Compiles a traced step to machine code with LLVM, for CPUs."""
