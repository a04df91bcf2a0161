"""ADMM between parties that each keep their own data, on a worker of their own."""
