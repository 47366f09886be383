"""Errors, components and the marks that draws leave in a trace."""
