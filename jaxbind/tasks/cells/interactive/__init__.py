"""Learn from corrections as they are made."""
