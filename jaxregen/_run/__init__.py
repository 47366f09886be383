"""Takes groups of lanes to their quotas: slices, threads, devices and checkpoints."""
