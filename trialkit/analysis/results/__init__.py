"""What a fit reports, and how it is shown."""
