"""What a traced function reveals about itself, and the cheaper programs that follow from it."""
