"""The Cobaya input that we recommend for some data, and the reason for each choice in it."""
