"""What can be proven of a `Model`: reversibility, product form, insensitivity, and blame."""
