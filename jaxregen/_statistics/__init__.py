"""From the sums of lanes to estimates and standard errors."""
