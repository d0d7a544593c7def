"""From a program to the factored form, and back."""
