"""What a solve returns: the result, its certificate and its provenance."""
