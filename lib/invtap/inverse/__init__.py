"""The inverse problem: from observed flows to the cost curve."""
