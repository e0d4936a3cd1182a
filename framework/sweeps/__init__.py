"""Many runs over a grid of arguments."""
