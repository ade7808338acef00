"""The certified gain of `joints`, on the errors of their inverse model."""
