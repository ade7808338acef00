"""Planned moves: goals, the planner, and the plans that the law follows."""
