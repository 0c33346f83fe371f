"""What runs the numerical code: compiling, caching, devices, progress bars, files, and users' functions."""

import time

IMPORTED = time.time()
"""When this process began to import the package. A source file that is newer may not be the code in memory."""
