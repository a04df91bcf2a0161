"""ADMM: the loop, its penalties, the kinds of node, and the engines that run them."""
