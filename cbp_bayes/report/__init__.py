"""Tables, plots, diagnostics and the HTML report."""
