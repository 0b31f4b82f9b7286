"""Private: drawing bags, fitting them on workers, and pooling their predictions."""
