"""Tables and plots of results, and the paper's own figures."""
