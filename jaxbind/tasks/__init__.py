"""Whole jobs: features, an interaction and dynamics, from image to labels."""
