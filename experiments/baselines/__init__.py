"""The rivals. Each has `fit(X, y, X_val=, y_val=)`, `predict` and `predict_proba`."""
