"""Training the networks by gradient: crops, targets, losses and the loop."""
