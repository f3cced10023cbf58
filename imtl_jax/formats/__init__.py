"""One file to pixels, with their axes, names, spacing and place; and the files that we write."""
