"""Teaching by corrections: the loop behind `jaxbind annotate`, with no window."""
