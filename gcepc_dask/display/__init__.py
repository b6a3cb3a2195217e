"""Text, HTML, plots and live progress."""
