"""Users' text, under every reader and writer: its bytes, its fields, and what a cell means."""
