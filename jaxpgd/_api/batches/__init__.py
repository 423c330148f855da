"""Many problems at once: in chunks, over devices, with a progress bar."""
