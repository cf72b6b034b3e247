"""The compiler: a YAML spec to a `Model`, its state space and what can be proven of it."""
