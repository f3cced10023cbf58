"""Tables, folders and lists of paths to a row for each subject. No pixel is read here."""
