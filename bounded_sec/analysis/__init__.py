"""Questions about a network beyond its one best plan."""
