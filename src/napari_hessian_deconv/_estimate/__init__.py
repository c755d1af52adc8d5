"""What pixels say of their noise, their faults and the strength that suits them."""
