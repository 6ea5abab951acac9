"""What every stage shares. Each of its modules is open to the others."""
