"""From tables, class folders and sets to subjects, labels and groups."""
