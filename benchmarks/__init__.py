"""`python -m benchmarks`: speed, memory and control quality, each as ratios within one run."""
