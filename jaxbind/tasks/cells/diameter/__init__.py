"""Find the typical cell's diameter in an image."""
