"""The models that predict the next state of any plant, and the fit that they all come from."""
