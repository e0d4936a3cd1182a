"""The hybrid loop, its solvers and the engines that drive it."""
