"""A SCPI supply and electronic load."""
