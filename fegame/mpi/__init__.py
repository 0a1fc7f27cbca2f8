"""Collectives that share their failures, and the process's set-up."""
