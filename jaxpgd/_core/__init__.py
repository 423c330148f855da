"""What operators, methods and derivatives share. Nothing here imports from them."""
