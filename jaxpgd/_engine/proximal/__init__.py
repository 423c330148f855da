"""The loop for an operator with a prox: a method's steps, and a Newton step that is the test."""
