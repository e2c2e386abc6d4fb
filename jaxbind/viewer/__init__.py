"""The napari plugin. napari imports this file to find the manifest, so it imports nothing."""
