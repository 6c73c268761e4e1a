"""The live page: what the bench is doing now, for a browser on the same machine."""
