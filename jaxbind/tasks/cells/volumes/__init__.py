"""Cells through depth: the 2D network on three views, and the CLM on voxels (ours)."""
