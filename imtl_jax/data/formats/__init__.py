"""One reader a file format. Each gives a `Stored`, and leaves the order of axes to its caller."""
