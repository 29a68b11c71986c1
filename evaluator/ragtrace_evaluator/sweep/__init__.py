"""Find the confidence below which an app should refuse."""
