"""What a user writes: port types, blocks and diagrams."""
