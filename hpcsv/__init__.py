"""Singular vectors of atmospheric models, in parallel."""
