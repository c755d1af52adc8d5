"""What the buttons do: each starts work, and turns its messages into layers."""
