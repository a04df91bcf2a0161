"""A primal-dual interior method that eliminates the targets in closed form."""
