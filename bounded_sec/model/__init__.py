"""The modelling language, its schema and checks, and the frozen arrays that solvers read."""
