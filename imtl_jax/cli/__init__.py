"""The `imtl` command and its report."""
