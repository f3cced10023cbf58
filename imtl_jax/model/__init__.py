"""`Model`, the record of all that was learned: fitting it, predicting with it, and its file."""
