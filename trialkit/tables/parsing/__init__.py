"""From bytes and cells to names, numbers and gaps, whatever the kind of file."""
