"""Tables, plots and progress. No mathematics."""
