"""`cbp-bayes inspect`: describe a file, and propose a command for it."""
