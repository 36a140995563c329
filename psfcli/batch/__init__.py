"""YAML batches: checked whole, run here or on a cluster, and resumed where they stopped."""
