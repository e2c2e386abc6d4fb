"""From features to the foreground and a weighted graph on it. Each basis does this its own way."""
