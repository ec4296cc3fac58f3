"""Text summaries, tables and plots."""
