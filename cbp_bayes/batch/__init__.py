"""Many fits at once: the groups of a long table, and the workers that fit them."""
