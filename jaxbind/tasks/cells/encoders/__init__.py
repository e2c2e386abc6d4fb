"""The networks that give each pixel its features, and those that estimate the size (ours)."""
