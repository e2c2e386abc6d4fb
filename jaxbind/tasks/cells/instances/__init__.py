"""From the affinity graph to objects, and which of them are cells."""
