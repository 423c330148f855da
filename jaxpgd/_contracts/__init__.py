"""What the engine asks of an operator, a method and a derivative, and what it gives them."""
