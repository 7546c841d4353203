"""What comes before and after sampling."""
