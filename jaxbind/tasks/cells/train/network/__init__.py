"""Gradient training of the networks, for pretraining and for fine-tuning."""
