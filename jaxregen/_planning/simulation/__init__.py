"""Simulates a workload's days, and replays a log."""
