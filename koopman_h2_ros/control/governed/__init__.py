"""The step for any plant: its forward model, under a reference governor."""
