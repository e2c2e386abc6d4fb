"""Segmenting cells: learn from a few labelled images, then segment the rest."""
