"""What happens in an epidemic, as pure JAX functions."""
