"""In-line holograms: free space, and what can be refined of it."""
