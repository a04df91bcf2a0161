import pytest

from bounded_sec import jit


@pytest.fixture(params=["interpreted", "machine code"])
def both_ways(request, monkeypatch):
    """Run a test with the kernels as plain Python, and again compiled."""
    compiled = request.param == "machine code"
    monkeypatch.setattr(jit, "COMPILE_FROM_EDGES", 0 if compiled else float("inf"))
    if not compiled:
        monkeypatch.setattr(jit, "_machine_code", {})
        monkeypatch.setattr(jit, "_interpreted_edges", -float("inf"))
