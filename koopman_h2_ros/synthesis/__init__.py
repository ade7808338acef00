"""LMIs, Riccati equations, the direct solver and certificates."""
