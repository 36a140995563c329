"""What to do: one validated object per command. Nothing heavy is imported here."""
