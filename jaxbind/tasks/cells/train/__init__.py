"""Learn a model from labelled images."""
