"""What only stored models need: moved classes, upgraded records, superseded features."""
