"""Takes groups of lanes to their quotas: slices, threads and devices."""
