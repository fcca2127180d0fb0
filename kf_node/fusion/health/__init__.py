"""What the user is told: counts, observability and diagnostics."""
