"""Runs lanes as a `lax.scan`: the reference, and the form for accelerators and sharding."""
