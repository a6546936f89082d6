"""From labelled results to figures."""
