import signal

# A shell's background job starts with Ctrl-C ignored, and would pass that on to every process that
# the tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)
