"""The convolutional networks behind the neural bases and the size estimate (ours)."""
