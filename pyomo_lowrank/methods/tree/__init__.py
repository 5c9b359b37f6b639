"""One best-first tree, and the relaxations that it runs on."""
