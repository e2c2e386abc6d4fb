"""Learning a model from a few labelled images."""
