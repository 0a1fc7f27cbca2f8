"""The steps that sGS-APALM and multi-ADMM share."""
