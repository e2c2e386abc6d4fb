"""From the pixels of a file to a plane that a basis can read; each thing is measured once."""
