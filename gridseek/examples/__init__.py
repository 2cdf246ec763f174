"""Two distributed algorithms to copy and change. They lie in the package because a study runs them."""
