"""Settings in, product out: the functions that the command line, batches and Python users all
call.
"""
