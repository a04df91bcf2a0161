"""From stored rows to figures, tables and plots. Nothing here solves or times anything."""
