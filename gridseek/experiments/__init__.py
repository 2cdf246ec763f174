"""Many runs as one table: the machinery behind `gridseek sweep`, `study` and `compare`."""
