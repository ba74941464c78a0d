"""Finding the network itself: its hidden vertices, its edges and all its weights."""
