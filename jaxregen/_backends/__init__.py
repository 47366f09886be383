"""Turns a plan into code that advances groups of lanes."""
