"""Reports, plots and files."""
