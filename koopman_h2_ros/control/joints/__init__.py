"""The step of `joints`: a reference generator, the inverse model, and feedback."""
