"""What only stored models need: moved classes, and superseded features."""
