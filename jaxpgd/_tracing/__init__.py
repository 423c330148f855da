"""All that leans on how JAX traces: closures, control flow, batching rules, rewrites of `fun`."""
