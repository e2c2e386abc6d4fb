"""From the pixels in a file to normalised images at the working scale."""
