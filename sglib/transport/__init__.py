"""From a density and a potential to the next density. A `Carrier` is one way to do that."""
