"""One file for each command. The command line finds them all.

A file has a function of its own name, whose docstring is the help; its `PLACE` in the list of
commands, lowest first; and an `EXAMPLE` of its arguments. A parameter such as `study` or `output`
stands for a whole group of options, as `cli.bundles` explains.
"""
