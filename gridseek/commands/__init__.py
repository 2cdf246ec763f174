"""One module a command, each with `add_arguments(parser)` and `main(args)`. Heavy imports wait for `main`."""
