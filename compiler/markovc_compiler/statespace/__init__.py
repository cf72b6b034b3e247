"""From a `Model` to its states and its sparse generator."""
