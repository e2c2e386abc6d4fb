"""From the figure and its interactions to cells."""
