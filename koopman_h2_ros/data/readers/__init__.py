"""One reader for each kind of log. Each gives streams, which `alignment` makes into episodes."""
