"""The loop for terms h(c(x)): it carries x and the multipliers y together."""
