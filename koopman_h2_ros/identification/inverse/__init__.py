"""The command that a motion of `joints` needs. Only this folder knows Pinocchio."""
