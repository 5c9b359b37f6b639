"""The Pyomo plugin: options, the choice of method, results and the log."""
