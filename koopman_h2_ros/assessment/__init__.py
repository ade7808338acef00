"""All that decides whether to trust a model or a design. Reports and nodes only present it."""
