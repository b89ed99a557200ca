import gc
import signal

# A shell's background job starts with Ctrl-C ignored, and would pass that on to every process that
# the tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)

# A worker holds every library and every test, so frequent collections cost it dearly.
gc.set_threshold(100_000)
